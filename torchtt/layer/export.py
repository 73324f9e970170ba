"""One context's density of a layer, as an ordinary model."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtt.bases import Spline
from torchtt.bases.warp import Warps
from torchtt.density import TreeDensity
from torchtt.density.affine import AffineEvaluator
from torchtt.density.tree_evaluator import TreeEvaluator
from torchtt.layer.source import LayerSource
from torchtt.leaves import GaussianBlock, Leaf
from torchtt.leaves.basis import as_leaf
from torchtt.leaves.normal_components import REACH, NormalComponents
from torchtt.network import TreeTensor


def ordinary_model(source: LayerSource, features: int) -> TreeDensity:
    """The density of the first row, in the user's units and in float64. It shares nothing with the layer."""
    evaluator = source.evaluator(None)
    standard = evaluator.standard if isinstance(evaluator, AffineEvaluator) else evaluator
    assert isinstance(standard, TreeEvaluator)
    leaves = []
    for leaf, plan in zip(standard.leaves, source.model.layout.leaves, strict=True):
        if plan.is_block or plan.kind == "spline":
            assert isinstance(evaluator, AffineEvaluator)
            own = _in_users_units(leaf, evaluator.location[leaf.columns, :1], evaluator.scale[leaf.columns, :1])
        else:
            own = leaf.detached()
        leaves.append(own.placed(leaf.columns))
    cores = [core[..., 0] for core in normalised_cores(standard)]
    model = TreeDensity.from_leaves(TreeTensor(standard.tree, cores, nonnegative=True), leaves)
    return model if model.d == features else model.marginal(range(features))  # type: ignore[return-value]


def component_weights(source: LayerSource) -> Tensor:
    """The probabilities (r, n) of the states of the root, for each row."""
    evaluator = source.standard_evaluator(source.outputs(None))
    return normalised_cores(evaluator)[-1].flatten(0, -2)[:, : math.prod(source.context_shape or ())]


def normalised_cores(evaluator: TreeEvaluator) -> list[Tensor]:
    """For each row, float64 cores that take in its tilts and are probabilities again. Rows run along the last axis."""
    tree, tilts, factors = evaluator.tree, evaluator.tilts, evaluator.edge_factors()
    cores: list[Tensor] = []
    log_masses: list[Tensor] = []
    for node in range(len(tree)):
        weight = evaluator.weights[node].double()
        log_core = weight.flatten(0, -2).log_softmax(0).view(weight.shape)[..., None]
        if node < tree.d and tilts is not None:
            log_core = log_core + tilts.on_functions([node], evaluator.dtype)[0, :, None].double().log()
        for axis, child in enumerate(tree.children[node]):
            later_axes = 1 if weight.ndim == 2 else weight.ndim - 1 - axis
            log_core = log_core + log_masses[child].unflatten(0, (-1, *[1] * later_axes))
        log_mass = log_core.flatten(0, -3).logsumexp(0)
        cores.append((log_core - log_mass).exp())
        log_masses.append(log_mass + factors[node].double().log() if node in factors else log_mass)
    return cores


def _in_users_units(leaf: Leaf | NormalComponents, location: Tensor, scale: Tensor) -> Leaf:
    if not isinstance(leaf, NormalComponents):
        low, *knots, high = (location + scale * leaf.get_buffer("breaks"))[0].tolist()
        return as_leaf(Spline(low, high, knots)).to(location.device)
    straight = torch.tensor([-REACH, 0, REACH], dtype=scale.dtype, device=scale.device).repeat(len(scale), 1)
    warps = leaf.warps or Warps(straight, straight)
    return GaussianBlock.from_laws(leaf.laws.of_one_row(), Warps(location + scale * warps.knots, warps.scores))
