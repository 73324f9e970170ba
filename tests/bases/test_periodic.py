"""Splines on a circle, against SciPy, quadrature and a von Mises law."""

import math

import numpy as np
import pytest
import torch
from scipy import interpolate, stats

import torchtt
from tests.support import NAN, close, gauss_legendre, nonnegative
from torchtt import bases

BREAKS = [-1, -0.5, 0, 2, 2.2, 3]
CIRCLE = bases.Spline(-1, 3, BREAKS[1:-1], periodic=True)


@pytest.mark.parametrize("breaks", [BREAKS, [-1, 0, 2.5, 3]])
def test_values_and_integrals_against_scipy(breaks):
    basis, x = bases.Spline(-1, 3, breaks[1:-1], periodic=True), np.linspace(-1, 3, 41)
    cells = len(breaks) - 1
    knots = np.r_[np.subtract(breaks[-3:-1], 4), breaks, np.add(breaks[1:3], 4)]
    assert basis.size == cells
    for index in range(cells):
        spline = interpolate.BSpline(knots, 1.0 * (np.arange(cells + 2) % cells == index), 2)
        mass = spline.integrate(-1, 3)
        close(basis(x)[:, index], spline(x) / mass)
        close(basis.partial_integrals(torch.tensor(x))[index], [spline.integrate(-1, end) / mass for end in x])


def test_the_ends_meet_with_one_slope_and_nothing_lies_outside():
    values, slopes = torch.func.jvp(CIRCLE, (torch.tensor([-1.0, 3.0]).double(),), (torch.ones(2).double(),))
    close(values[0], values[1])
    close(slopes[0], slopes[1])
    assert slopes.any() and CIRCLE.support == (-1, 3)
    assert not CIRCLE([-math.inf, -1.001, 3.001, math.inf]).any()
    close(CIRCLE.partial_integrals(torch.tensor([-math.inf, -2, 4, math.inf]).double()), [[0, 0, 1, 1]] * 5)


def test_a_float32_pi_is_on_the_circle():
    model = torchtt.TreeDensity.random([bases.Spline(-math.pi, math.pi, periodic=True)])
    close(model(torch.tensor([[math.pi], [-math.pi]])), model([[math.pi]] * 2), 1e-6)


def test_each_function_is_drawn_exactly(generator):
    for index in range(CIRCLE.size):
        draws = CIRCLE.draw(torch.full((2000,), index), generator)
        assert CIRCLE.contains(draws).all()
        assert stats.kstest(CIRCLE.partial_integrals(draws)[index], "uniform").pvalue > 1e-3


def test_a_models_queries_against_quadrature():
    model = nonnegative([CIRCLE, bases.Spline(-1, 3, [0, 1, 2, 2.2], periodic=True)])
    points, weights = gauss_legendre(sorted({*BREAKS, 1}))
    grid = torch.cartesian_prod(points, points)
    masses = model.prob(grid) * torch.outer(weights, weights).flatten()
    mean = masses @ grid
    close(masses.sum(), 1.0)
    close(model.mean(), mean)
    close(model.covariance(), (grid - mean).T * masses @ (grid - mean))
    close(model.cdf([0, 2]), masses[(grid[:, 0] < 0) & (grid[:, 1] < 2)].sum())
    close(model.prob([0.3, NAN]), model.prob(torch.stack([0 * points + 0.3, points], 1)) @ weights)
    close(model.quantile([NAN, NAN], 0, model.cdf([2.1, NAN])), 2.1, 1e-7)
    close(model.quantile([NAN, NAN], 0, [0.0, 1.0]), [-1, 3], 1e-6)
    close(model.l2_risk(grid[:1]), masses @ model.prob(grid) - 2 * model.prob(grid[0]))
    assert CIRCLE.contains(model.rsample(50, seed=0)).all() and model.log_prob([3.1, 0]) == -math.inf


def test_atoms_storage_and_the_plain_path(tmp_path):
    def make(high):
        # The last spline has as many functions as the others, and must not be folded with them.
        circle = bases.Spline(0, high, 5, atoms=[high / 2], periodic=True)
        return nonnegative([circle, circle, bases.Spline(0, high, 1, atoms=[0])])

    model, other = make(24), make(7)
    x = model.sample(200, seed=0)
    close(model.probability([12 - 1e-9, NAN, NAN], [12, NAN, NAN]), model.prob([12, NAN, NAN]), 1e-7)
    assert (x[:, 0] == 12).any() and x[:, :2].min() >= 0 and x[:, :2].max() <= 24
    torchtt.save(model, tmp_path / "model")
    other.load_state_dict(model.state_dict())
    other.leaves[0].register_forward_hook(lambda *_: None)
    for twin in (other, torchtt.load(tmp_path / "model")):
        assert twin.bases == model.bases
        close(twin(x), model(x))


def test_a_fit_learns_tied_angles_across_the_seam():
    rng = np.random.default_rng(0)
    first = rng.vonmises(math.pi, 2, 2000)
    x = np.c_[first, rng.vonmises(first, 2)]
    truth = stats.vonmises.logpdf(x[:, 0], 2, math.pi) + stats.vonmises.logpdf(x[:, 1], 2, x[:, 0])
    circle = bases.Spline(-math.pi, math.pi, 9, periodic=True)
    model = torchtt.fit_likelihood(x[:1500], [circle] * 2)
    assert model.bases == (circle, circle)
    assert model.log_prob(x[1500:]).mean() > truth[1500:].mean() - 0.08


@pytest.mark.parametrize("options", [{"knots": 1}, {"atoms": [2.0]}])
def test_bad_arguments(options):
    with pytest.raises(ValueError, match="a periodic Spline needs"):
        bases.Spline(0, 1, periodic=True, **options)
