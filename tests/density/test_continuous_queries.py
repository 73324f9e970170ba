"""Every query on continuous models of two variables, against quadrature of ``prob``."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchtt
from tests.support import NAN, block, close, dense, gauss_legendre, nonnegative
from torchtt import DimensionTree, LevelSets, Mixture, TreeDensity, TreeTensor, bases

REACH = np.geomspace(0.25, 1e7, 40)
EDGES = np.concatenate([-2 - REACH[::-1], np.arange(-2, 3.01, 0.125), 3 + REACH])
POINTS, WEIGHTS = gauss_legendre(EDGES, 6)


def projected(first, second):
    """A positive signed model of rank 2, made from two pairs of bumps."""
    leaves = []
    for basis in (first, second):
        bumps = [(-((POINTS - centre) ** 2) / 1.3).exp() for centre in (0.2, 0.8)]
        leaves.append(
            torch.stack(
                [
                    (WEIGHTS * (bump + 0.1 * bumps[0] ** 0.01 * (basis.support[1] < 9))) @ basis(POINTS)
                    for bump in bumps
                ],
                1,
            )
        )
    root = torch.tensor([[0.2, 0.02], [0.01, 0.1]], dtype=torch.float64)[..., None]
    return TreeDensity(TreeTensor(DimensionTree((0, 1)), [*leaves, root]), [first, second])


SPLINES = [bases.Spline(-2, 3, 4), bases.Spline(-1, 2, [0, 0.25])]
MODELS = {
    "polynomial": lambda: projected(bases.Legendre(-2, 3, 12), bases.Fourier(-2, 3, 5)),
    "local": lambda: projected(bases.Hermite(0.5, 0.8, 14), bases.Wavelet(-1, 3, 1, 3)),
    "spline": lambda: nonnegative(SPLINES),
    "block": lambda: nonnegative([block(2)] * 2),
    "mixture": lambda: Mixture([nonnegative(SPLINES), nonnegative([block(2)] * 2)], [1, 2]),
}


@pytest.fixture(params=MODELS, scope="module")
def case(request):
    model = MODELS[request.param]()
    with torch.no_grad():
        values = model.prob(torch.cartesian_prod(POINTS, POINTS)).view(len(POINTS), -1)
    return model, values * WEIGHTS * WEIGHTS[:, None]


def test_mass_and_marginals(case):
    model, masses = case
    close(model.mass(), masses.sum(), 1e-6)
    close(model.marginal([1]).prob(POINTS[:, None]) * WEIGHTS, masses.sum(0), 1e-6)
    close(model.prob(torch.stack([POINTS, POINTS * NAN], 1)) * WEIGHTS, masses.sum(1), 1e-6)


def test_boxes(case):
    model, masses = case
    masses = masses / masses.sum()
    close(model.cdf([0.5, 1.25]), masses[POINTS < 0.5][:, POINTS < 1.25].sum(), 1e-6)
    inside = (POINTS > -0.5) & (POINTS < 1)
    close(model.probability([-0.5, 0], [1, math.inf]), masses[inside][:, POINTS > 0].sum(), 1e-6)
    assert model.probability([1, 0], [0, 1]) == 0


def test_moments(case):
    model, masses = case
    points, weights = torch.cartesian_prod(POINTS, POINTS), masses.flatten() / masses.sum()
    mean = weights @ points
    close(model.mean(), mean, 1e-4)
    close(model.covariance(), (weights * (points - mean).T) @ (points - mean), 1e-4)


def test_conditionals(case):
    model, masses = case
    row = int((POINTS - 0.4).abs().argmin())
    expected = masses[row] / masses[row].sum()
    close(model.condition({0: POINTS[row]}).prob(POINTS[:, None]) * WEIGHTS, expected, 1e-6)
    law = model.conditional([[POINTS[row], 9.0]], 1)
    close(law.cdf(0.75), [expected[POINTS < 0.75].sum()], 1e-6)
    close(law.prob(POINTS[row]) * WEIGHTS[row], expected[row : row + 1], 1e-6)
    close(law.mean(), [expected @ POINTS], 1e-3)
    close(law.cdf(law.quantile(0.37)), [0.37])


def test_samples_fit_the_density(case):
    model, masses = case
    cuts = torch.tensor([-0.5, 0, 0.5, 1, 1.5], dtype=torch.float64)
    cells = torch.nn.functional.one_hot(torch.bucketize(POINTS, cuts)).double()
    expected = cells.T @ masses @ cells / masses.sum()
    for draws in (model.sample(20_000, seed=0), model.rsample(3000, seed=0).detach()):
        counts = torch.bincount(torch.bucketize(draws.contiguous(), cuts) @ torch.tensor([6, 1]), minlength=36)
        assert stats.chisquare(counts, expected.flatten() * len(draws)).pvalue > 1e-3


def test_rosenblatt_round_trip_and_jacobian(case):
    model, _ = case
    u = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(64, dtype=torch.float64)
    x = model.inverse_rosenblatt(u).detach()
    close(model.rosenblatt(x), u, 1e-8)
    close(torch.autograd.functional.jacobian(model.rosenblatt, x[3]).det().log(), model.log_prob(x[3]), 1e-6)
    assert model.inverse_rosenblatt([[0.0, 1.0], [1.0, 0.0]]).isfinite().all()


def test_gradients_against_finite_differences(case):
    model, _ = case
    x = torch.tensor([[0.31, 0.62], [-0.43, 1.2]], dtype=torch.float64, requires_grad=True)
    names, values = zip(*model.named_parameters(), strict=True)

    def log_prob(x, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), x)

    assert torch.autograd.gradcheck(log_prob, (x, *values), fast_mode=True)
    assert torch.autograd.gradcheck(lambda *_: model.rsample(2, seed=1), values, fast_mode=True, atol=1e-4)


def test_l2_distance_between_different_bases():
    first, second = MODELS["polynomial"](), MODELS["spline"]()
    points = torch.cartesian_prod(POINTS, POINTS)
    gap = (first.prob(points) - second.prob(points)).square() @ torch.outer(WEIGHTS, WEIGHTS).flatten()
    close(torchtt.l2_distance(first, second), gap.sqrt(), 1e-6)
    with pytest.warns(UserWarning, match="estimated"):
        estimate = MODELS["block"]().l2_risk([[0.0, 0.0]])
    values = MODELS["block"]().prob(points)
    close(
        estimate, values.square() @ torch.outer(WEIGHTS, WEIGHTS).flatten() - 2 * MODELS["block"]().prob([0, 0]), 0.01
    )


def test_a_signed_model_is_clipped_when_sampled():
    # 1/2 + x on [-1, 1] is negative left of -1/2.
    leaf = torch.tensor([[0.5**0.5], [(2 / 3) ** 0.5]], dtype=torch.float64)
    model = TreeDensity(TreeTensor(DimensionTree(0), [leaf]), [bases.Legendre(-1, 1, 1)])
    close(model.prob([[-0.9], [0.5], [1.5]]), [-0.4, 1, 0])
    assert model.log_prob([[-0.9], [1.5]]).tolist() == [-math.inf] * 2
    draws = model.sample(5000, seed=0)[:, 0]
    assert draws.min() > -0.5 and stats.kstest(((draws + 0.5) / 1.5) ** 2, "uniform").pvalue > 1e-3


def test_a_block_beside_other_leaves():
    shared = block(3)
    model = nonnegative([shared, bases.Categorical(3), shared, shared], ((0, 2, 3), 1))
    x = torch.tensor([0.3, 1, -0.2, 0.9], dtype=torch.float64)
    close(model.prob(x), dense(model.network)[:, 1] @ shared.log_values(x[[0, 2, 3], None]).exp()[:, 0])
    close(model.condition({0: 0.3}).log_prob(x[1:]), model.log_prob(x) - model.marginal([0]).log_prob(x[:1]))
    close(model.marginal([1, 3]).prob(x[[1, 3]]), model.prob([NAN, 1, NAN, 0.9]))
    close(model.covariance(), model.sample(100_000, seed=0).T.cov(), 0.02)
    with pytest.raises(ValueError, match="blocks=False"):
        model.with_tree(DimensionTree.linear(4))


def test_point_masses():
    model = nonnegative([bases.Spline(0, 1, 2, atoms=[0.0, 5.0])])
    weights = dense(model.network)
    close(model.prob([[0.0], [5.0]]), weights[-2:])
    close(model.cdf([0.0]) - model.cdf([-1e-300]), weights[-2])
    close((model.sample(50_000, seed=0) == 5).double().mean(), weights[-1], 0.01)
    assert model.quantile([NAN], 0, float(weights[0] + weights[-2] / 2)) == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["spline", "block", "mixture"])
def test_every_finite_value_has_a_finite_log_density(name, dtype):
    x = torch.tensor([[1e300, -1.7e308], [0.0, 1e-300]], dtype=torch.float64)
    assert MODELS[name]().to(dtype).log_prob(x).isfinite().all()


def test_level_sets_and_divergences():
    def normal(loc):
        leaf = torch.tensor([[(4 * math.pi) ** -0.25]], dtype=torch.float64)
        return TreeDensity(TreeTensor(DimensionTree(0), [leaf]), [bases.Hermite(loc, 1, 0)])

    sets = LevelSets(normal(0))
    close(sets.log_threshold(0.9), stats.norm.logpdf(1.645), 0.02)
    close(sets.anomaly_score([[0.0], [1.0], [9.0], [NAN]]), [0, 0.6827, 1, 0], 0.01)
    for kind, truth in [
        ("kl", 0.5),
        ("hellinger", 1 - math.exp(-1 / 8)),
        ("total_variation", 2 * stats.norm.cdf(0.5) - 1),
    ]:
        value, error = torchtt.divergence(normal(0), normal(1), kind)
        assert abs(value - truth) < 4 * error < 0.05
