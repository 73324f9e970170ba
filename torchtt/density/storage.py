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
from torchtt.bases import Basis, Categorical, Fourier, GaussianBlock, Hermite, Legendre, Spline, Wavelet
from torchtt.density.base import Density
from torchtt.density.layout import leaf_columns, leaf_tree
from torchtt.density.mixture import Mixture
from torchtt.density.tree_density import TreeDensity
from torchtt.network import TreeTensor
from torchtt.tree import DimensionTree

FORMAT_VERSION = 1
_FAMILIES = {
    family.__name__: family for family in (Categorical, Fourier, GaussianBlock, Hermite, Legendre, Spline, Wavelet)
}


class ModelFileError(ValueError):
    """A file is not a whole torchtt model that this version can read."""


def describe_basis(basis: Basis) -> dict[str, Any]:
    if _FAMILIES.get(type(basis).__name__) is not type(basis):
        raise ValueError(f"cannot store the basis {type(basis).__name__}; only those in torchtt.bases can be")
    return {"family": type(basis).__name__, **basis.arguments()}


def rebuild_basis(description: Mapping[str, Any]) -> Basis:
    arguments = dict(description)
    return _FAMILIES[arguments.pop("family")](**arguments)


def describe(model: Density) -> dict[str, Any]:
    """A model as plain values and tensors, from which :func:`rebuild` makes an equal one."""
    if isinstance(model, Mixture):
        return {"components": [describe(part) for _, part in model.terms()], "logits": model.logits.detach()}
    if not isinstance(model, TreeDensity):
        raise TypeError(f"expected a TreeDensity or a Mixture, got {type(model).__name__}; use its state_dict instead")
    return {
        "children": model.tree.children,
        "columns": model.columns,
        "bases": [describe_basis(basis) for basis in model.leaf_bases],
        "nonnegative": model.nonnegative,
        "weights": [weight.detach() for weight in model.network.parameters()],
    }


@torch.no_grad()
def rebuild(description: Mapping[str, Any]) -> Density:
    if "components" in description:
        mixture = Mixture([rebuild(part) for part in description["components"]])
        mixture.logits.copy_(description["logits"].view_as(mixture.logits))
        return mixture
    leaf_bases = zip(description["columns"], map(rebuild_basis, description["bases"]), strict=True)
    by_variable = {variable: basis for variables, basis in leaf_bases for variable in variables}
    tree = DimensionTree.from_children(description["children"])
    bases = [by_variable[variable] for variable in range(tree.d)]
    weights = description["weights"]
    network = TreeTensor(leaf_tree(tree, leaf_columns(bases)), weights, bool(description["nonnegative"]))
    for parameter, weight in zip(network.parameters(), weights, strict=True):
        parameter.copy_(weight)
    return TreeDensity(network, bases, tree)


def save(model: Density, path: str | os.PathLike[str], extra: Any = None) -> None:
    """Write a model, and any JSON values in ``extra``. A failed write leaves an earlier file whole."""
    tensors: dict[str, Tensor] = {}

    def set_aside(tensor: Any) -> dict[str, str]:
        if not isinstance(tensor, Tensor):
            raise TypeError(f"cannot store a {type(tensor).__name__}; extra must hold JSON values")
        if not tensor.isfinite().all():
            raise ValueError("the model holds NaN or infinite parameters, so it is not saved; lower the learning rate")
        name = str(len(tensors))
        tensors[name] = tensor.cpu().clone(memory_format=torch.contiguous_format)
        return {"$tensor": name}

    content = json.dumps({"model": describe(model), "extra": extra}, default=set_aside)
    metadata = {"format": "torchtt", "version": str(FORMAT_VERSION), "content": content}
    data = safetensors.torch.save(tensors, metadata | {"sha256": _checksum(content, tensors)})
    with replacing(Path(path)) as temporary:
        temporary.write_bytes(data)


def load(path: str | os.PathLike[str]) -> Density:
    """Read a model onto the CPU."""
    return load_with_extra(path)[0]


def load_with_extra(path: str | os.PathLike[str]) -> tuple[Density, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no model file at {path}")
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            names = file.keys() if metadata.get("format") == "torchtt" else []
            tensors = {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, RuntimeError, ValueError) as error:
        raise ModelFileError(f"{path} is truncated or is not a torchtt model ({error}); save it again") from None
    if metadata.get("format") != "torchtt":
        raise ModelFileError(f"{path} is a safetensors file but not a torchtt model; load one written by torchtt.save")
    if metadata.get("version") != str(FORMAT_VERSION):
        raise ModelFileError(
            f"{path} has format version {metadata.get('version')}, and this torchtt reads up to {FORMAT_VERSION}; "
            "upgrade torchtt to open a newer file"
        )
    if metadata.get("sha256") != _checksum(metadata.get("content", ""), tensors):
        raise ModelFileError(f"{path} is damaged: its checksum does not match; restore it or save it again")
    try:
        dtypes = {tensor.dtype for tensor in tensors.values()}
        if len(dtypes) != 1 or not all(t.is_floating_point() and t.isfinite().all() for t in tensors.values()):
            raise ValueError("its tensors are not finite numbers of one floating-point type")
        content = json.loads(metadata["content"], object_hook=lambda d: tensors[d["$tensor"]] if "$tensor" in d else d)
        return rebuild(content["model"]), content["extra"]
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError, OverflowError) as error:
        raise ModelFileError(f"{path} is inconsistent ({error!r}); save the model again") from None


def _checksum(content: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(content.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
