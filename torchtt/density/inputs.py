"""Checks and conversions of what callers pass to queries and fits."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

Seed = int | torch.Generator | None


def as_numbers(values: Any, name: str = "x") -> Tensor:
    """A tensor in the values' own dtype. Python floats stay float64, and the caller's array is never shared."""
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
            # Torch lacks foreign byte orders and most unsigned types.
            is_known = array.dtype.kind in "bifc"
            values = torch.from_numpy(array.astype(array.dtype.newbyteorder("=") if is_known else np.float64))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a rectangular array of numbers ({error}); "
                "for tables with text use torchtt.tabular.TableDensity"
            ) from None
    if values.is_complex():
        raise ValueError(f"{name} is complex; pass real and imaginary parts as separate variables")
    return values


def as_points(values: Any, d: int, device: torch.device, name: str = "x") -> Tensor:
    """A tensor of shape (..., d) on a device."""
    points = as_numbers(values, name)
    if points.ndim == 0 or points.shape[-1] != d:
        raise ValueError(
            f"{name} must have shape (..., {d}), one column for each variable, but has {tuple(points.shape)}"
        )
    return points.to(device)


def as_variable(variable: Any, d: int) -> int:
    """The index of one of d variables."""
    if not hasattr(variable, "__index__") or not 0 <= operator.index(variable) < d:
        raise ValueError(f"unknown variable {variable!r}: this model's variables are 0..{d - 1}")
    return operator.index(variable)


def as_generator(seed: Seed, device: torch.device) -> torch.Generator:
    """A private generator, so that the global random state is left alone; None seeds it afresh."""
    if isinstance(seed, torch.Generator):
        return seed
    generator = torch.Generator(device)
    generator.manual_seed(generator.seed() if seed is None else operator.index(seed))
    return generator
