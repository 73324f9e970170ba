"""Write ``format2/densities.pt``. Run it with commit 12c4980 first on the path, and never with later code.

git archive 12c4980 --prefix=released/ | tar -x
PYTHONPATH=released python tests/released/write_densities.py tests/released/format2
"""

import sys
from pathlib import Path

import torch

from torchtt import DimensionTree, TreeDensity, TreeTensor, bases
from torchtt.leaves import CountTree, SparseTable

X = torch.tensor([[0.0, 1.0], [0.1, 0.0], [1.0, torch.nan], [1.0, 1.0]], dtype=torch.float64)


def splines(seed):
    chosen = [bases.Spline(-seed, 2, knots=3, atoms=[seed / 10]), bases.Spline(0, seed, knots=2)]
    return TreeDensity.random(chosen, ranks=2, seed=seed)


def block(seed, atoms=True):
    generator = torch.Generator().manual_seed(seed)
    means, factors, logits = (torch.randn(shape, generator=generator) for shape in ((3, 2), (3, 2, 2), (3, 1)))
    masses = {"atoms": [[seed / 10], []], "atom_logits": logits} if atoms else {}
    leaf = bases.GaussianBlock([([-2, 0, 3], [-3, 0, seed])] * 2, means, 0.3 * factors, **masses)
    return TreeDensity.random([leaf, leaf], seed=seed)


def smooth_block(seed):
    return block(seed, atoms=False)


def counts(seed):
    table = SparseTable(*map(torch.tensor, ([seed % 2, 3], [0.9, 0.8], [0.1, 0.2], [0.5, 0.5])))
    leaf = CountTree.from_tables([-1, 0], [table])
    return TreeDensity.random([leaf, leaf], seed=seed)


def series(seed):
    chosen = [bases.Legendre(-seed, 2, 1), bases.Hermite(0, seed, 1)]
    core = torch.tensor([[1.0], [0.1]])
    return TreeDensity(TreeTensor(DimensionTree.linear(2), [core, core, torch.ones(1, 1, 1)]), chosen)


MODELS = {make.__name__: make for make in (splines, block, smooth_block, counts, series)}

if __name__ == "__main__":
    assert "structure" in dict(splines(1).named_buffers()), "this is not the release"
    saved = {}
    for name, make in MODELS.items():
        model = make(seed=1)
        saved[name] = {"module": model, "state_dict": model.state_dict(), "log_prob": model.log_prob(X).detach()}
    torch.save(saved, Path(sys.argv[1]) / "densities.pt")
