"""One small layer of each kind, far from its first parameters."""

import pytest
import torch

from torchtt import DensityLayer
from torchtt.bases import Categorical, Spline

MIXED = [Categorical(3), 2, Spline(-2, 2, 3), None]
# The features and the number of context features.
KINDS = {
    "real": (3, 0),
    "mixed": (MIXED, 0),
    "narrow head": (3, 2),
    "wide head": (17, 2),
    "mixed head": (MIXED, 2),
    "listed head": ([Spline(-2, 2, 3), *[Categorical(2)] * 5], 2),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def shaken(features, context=0, seed=0, size=0.1, dtype=torch.float64):
    layer = DensityLayer(features, context, components=3, hidden_features=[8], seed=seed).to(dtype).eval()
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in layer.parameters():
            scale = size * (2 if context else 0.5)
            parameter += scale * torch.randn(parameter.shape, generator=generator)
    return layer


def case(kind, rows=4, dtype=torch.float64):
    """A layer, its contexts or None, and a draw for each row."""
    layer = shaken(*KINDS[kind], dtype=dtype)
    contexts = torch.randn(rows, 2, dtype=dtype) if layer.context else None
    return layer, contexts, layer(contexts).expand((rows,)).sample()


def with_gaps(x):
    """The first row stays whole, the second loses everything, and the others every third entry."""
    gaps = (torch.arange(len(x))[:, None] + torch.arange(x.shape[1])) % 3 == 0
    gaps[0], gaps[1] = False, True
    return x.masked_fill(gaps, torch.nan)
