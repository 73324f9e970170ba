"""Random numbers from a CPU generator, so that a seed gives the same ones whatever device they are then moved to."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def normals(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Standard normal float64 numbers."""
    return torch.randn(tuple(shape), generator=generator, dtype=torch.float64, device="cpu")


def uniforms(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Float64 numbers in [0, 1)."""
    return torch.rand(tuple(shape), generator=generator, dtype=torch.float64, device="cpu")


def integers(below: int, count: int, generator: torch.Generator) -> Tensor:
    """Whole numbers from 0 up to, but without, ``below``."""
    return torch.randint(below, (count,), generator=generator, device="cpu")


def permutation(count: int, generator: torch.Generator) -> Tensor:
    """The numbers 0..count-1 in a random order."""
    return torch.randperm(count, generator=generator, device="cpu")
