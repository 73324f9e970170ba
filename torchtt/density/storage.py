"""Models as one safetensors file with JSON metadata. Nothing is unpickled. docs/storage.md gives the format."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchtt._support.atomic import replacing
from torchtt.bases.registry import UnknownFamilyError
from torchtt.density.base import Density
from torchtt.density.description import describe, describe_basis, rebuild, rebuild_basis

__all__ = [
    "FORMAT_VERSION",
    "ModelFileError",
    "describe",
    "describe_basis",
    "load",
    "load_with_extra",
    "rebuild",
    "rebuild_basis",
    "save",
]

FORMAT_VERSION = 2
"""The format that `save` writes. `load` reads this one and all earlier ones."""


class ModelFileError(ValueError):
    """A file is not a whole torchtt model that this version can read."""


def save(model: Density, path: str | os.PathLike[str], extra: Any = None) -> None:
    """Write a model to one file. A failed write leaves an earlier file whole.

    The file holds the density that the model computes: a pruned or parametrised weight is stored as its result, and
    nodes that share a weight share it again once loaded.

    Args:
        model: A `TreeDensity` or a `Mixture`.
        path: The file.
        extra: Any JSON values and tensors to keep beside the model.

    Raises:
        ValueError: If the model holds NaN or infinite parameters.

    Example:
        >>> import tempfile
        >>> from torchtt.models import independent
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(independent([[0.25, 0.75]]), f"{folder}/coin.safetensors")
        ...     round(load(f"{folder}/coin.safetensors").prob([1]).item(), 6)
        0.75
    """
    tensors: dict[str, Tensor] = {}

    def set_aside(tensor: Any) -> dict[str, str]:
        if not isinstance(tensor, Tensor):
            raise TypeError(f"cannot store a {type(tensor).__name__}; extra must hold JSON values")
        if not tensor.isfinite().all():
            raise ValueError("the model holds NaN or infinite parameters, so it is not saved; lower the learning rate")
        name = str(len(tensors))
        tensors[name] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"$tensor": name}

    content = json.dumps({"model": describe(model), "extra": extra}, default=set_aside)
    metadata = {"format": "torchtt", "version": str(FORMAT_VERSION), "content": content}
    metadata["sha256"] = _checksum(content, tensors)
    data = safetensors.torch.save(tensors, metadata)
    with replacing(Path(path)) as temporary:
        temporary.write_bytes(data)


def load(path: str | os.PathLike[str]) -> Density:
    """Read a model onto the CPU. No code from the file is run.

    Args:
        path: A file that `save` or `TableDensity.save` wrote, in this release or an earlier one.

    Raises:
        ModelFileError: If the file is truncated, damaged, foreign or of a newer format.
    """
    return load_with_extra(path)[0]


def load_with_extra(path: str | os.PathLike[str]) -> tuple[Density, Any]:
    """The model, and what `save` was given as ``extra``.

    Args:
        path: As for `load`.
    """
    content, tensors = _read(path)

    def restore(fields: dict[str, Any]) -> Any:
        return tensors[fields["$tensor"]] if "$tensor" in fields else fields

    try:
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError("its tensors are not finite")
        parts = json.loads(content, object_hook=restore)
        return rebuild(parts["model"]), parts["extra"]
    except UnknownFamilyError as error:
        raise ModelFileError(f"{path} is inconsistent with this program: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError, OverflowError) as error:
        raise ModelFileError(f"{path} is inconsistent ({error!r}); save the model again") from None


def _read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Tensor]]:
    """The JSON text and the tensors of a file whose format, version and checksum are right."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no model file at {path}")
    try:
        # Older versions of safetensors would read onto the default device.
        with torch.device("cpu"), safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            is_ours = metadata.get("format") == "torchtt"
            names = file.keys() if is_ours else []
            tensors = {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, RuntimeError, ValueError) as error:
        raise ModelFileError(f"{path} is truncated or is not a torchtt model ({error}); save it again") from None
    if not is_ours:
        raise ModelFileError(f"{path} is a safetensors file but not a torchtt model; load one written by torchtt.save")
    if metadata.get("version") not in [str(version) for version in range(1, FORMAT_VERSION + 1)]:
        raise ModelFileError(
            f"{path} has format version {metadata.get('version')}, and this torchtt reads up to {FORMAT_VERSION}; "
            "upgrade torchtt to open a newer file"
        )
    content = metadata.get("content", "")
    if metadata.get("sha256") != _checksum(content, tensors):
        raise ModelFileError(f"{path} is damaged: its checksum does not match; restore it or save it again")
    return content, tensors


def _checksum(content: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(content.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
