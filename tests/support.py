"""Random models and independent truths that several test files share."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import strategies as st

from torchtt import DimensionTree, Mixture, TreeDensity, TreeTensor, bases
from torchtt.bases.warp import Warp

NAN = math.nan
seeds = st.integers(0, 10**6)


@st.composite
def trees(draw, d=None, max_d=5):
    return DimensionTree.random(d or draw(st.integers(1, max_d)), draw(seeds), arity=draw(st.integers(2, 4)))


@st.composite
def networks(draw, max_d=5):
    tree = draw(trees(max_d=max_d))
    sizes = [draw(st.integers(1, 4)) for _ in range(tree.d)]
    return TreeTensor.random(tree, sizes, draw(st.integers(1, 3)), draw(seeds))


def nonnegative(chosen, tree=None, ranks=3, seed=0, factorised=True):
    return TreeDensity.random(chosen, tree, ranks, factorised=factorised, seed=seed, dtype=torch.float64)


def signed(chosen, tree=None, seed=0, mass=1.3):
    """A positive function held in cores of both signs, with a mass other than 1."""
    model = nonnegative(chosen, tree, seed=seed)
    return TreeDensity((model.network * mass).orthogonalize(), chosen)


@st.composite
def discrete_models(draw):
    d = draw(st.integers(1, 5))
    chosen = [bases.Categorical(draw(st.integers(2, 4))) for _ in range(d)]

    def one():
        kind, tree, seed = (draw(st.sampled_from(["dense", "factorised", "signed"])), draw(trees(d)), draw(seeds))
        if kind == "signed":
            return signed(chosen, tree, seed)
        return nonnegative(chosen, tree, draw(st.integers(1, 3)), seed, kind == "factorised")

    return one() if draw(st.booleans()) else Mixture([one(), one()], [0.3, 0.7])


def grid(sizes):
    return torch.tensor(list(itertools.product(*map(range, sizes))), dtype=torch.float64)


def dense(network):
    """A network's table by one einsum over all cores."""
    tree, operands, labels = network.tree, [], list(range(len(network.tree)))
    cores = [core.detach().numpy() for core in network.cores()]
    for node in tree.inner:
        if cores[node].ndim == 2:
            for child in tree.children[node]:
                labels[child] = tree.children[node][0]
    for node, core in enumerate(cores):
        below = [labels[child] for child in tree.children[node]][: core.ndim - 1] or [len(tree) + node]
        operands += [core, [*below, labels[node]]]
    return torch.tensor(np.einsum(*operands, [len(tree) + v for v in range(tree.d)], optimize="greedy"))


def table_of(model):
    return sum(weight.detach() * dense(part.network) for weight, part in model.terms())


def block(k, size=3, seed=0):
    generator = torch.Generator().manual_seed(seed)
    factors = torch.randn(size, k, k, generator=generator, dtype=torch.float64) * 0.3
    covariances = factors @ factors.mT + 0.2 * torch.eye(k)
    means = 0.5 * torch.randn(size, k, generator=generator, dtype=torch.float64)
    return bases.GaussianBlock.from_covariances([Warp([-2, 0, 3], [-3, 0, 3])] * k, means, covariances)


def gauss_legendre(edges, points=8):
    nodes, weights = np.polynomial.legendre.leggauss(points)
    edges = np.asarray(edges, dtype=float)
    half = np.diff(edges)[:, None] / 2
    return torch.tensor((edges[:-1, None] + half * (nodes + 1)).ravel()), torch.tensor((half * weights).ravel())


def close(actual, expected, tolerance=1e-9):
    actual, expected = (
        (part if torch.is_tensor(part) else torch.tensor(part, dtype=torch.float64)).detach().double()
        for part in (actual, expected)
    )
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def chain_rows(n, d=5, seed=0, stay=0.7, states=3):
    """A sticky Markov chain and a sample of it, drawn without the library."""
    rng = np.random.default_rng(seed)
    step = stay * np.eye(states) + (1 - stay) / states
    rows = [rng.integers(states, size=n)]
    table = np.full(states, 1 / states)
    for _ in range(d - 1):
        rows.append(np.where(rng.random(n) < stay, rows[-1], rng.integers(states, size=n)))
        table = table[..., None] * step if d <= 10 else table
    return np.stack(rows, 1), torch.tensor(table)


def require_export_of_branches():
    """Blocks and the layer branch on gaps through torch.cond, which torch 2.8 cannot export."""
    if torch.__version__ < "2.13":
        pytest.skip("exporting a block needs a newer torch")
