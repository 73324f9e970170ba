import math

import numpy as np
import pytest
import torch
from scipy import interpolate, special, stats

from tests.support import block, close, gauss_legendre
from torchtt import bases

ORTHONORMAL = [
    bases.Legendre(-1, 3),
    bases.Legendre(-1, 3, 0),
    bases.Hermite(1, 0.15, 20),
    bases.Fourier(-1, 3, 9),
    bases.Wavelet(-1, 3),
    bases.Wavelet(-1, 3, degree=3, levels=3),
]
SPLINE = bases.Spline(-1, 3, [-0.5, 0, 2])


@pytest.mark.parametrize("basis", ORTHONORMAL, ids=repr)
def test_orthonormality_and_integrals_against_quadrature(basis):
    points, weights = gauss_legendre(np.linspace(-1, 3, 257), 14)
    values = basis(points).T
    close((values * weights) @ values.T, torch.eye(basis.size))
    close(basis.gram(basis), torch.eye(basis.size))
    centre, mass, first, second = basis.moments()
    close(
        torch.stack([mass, first[0], second[0, 0]]),
        torch.stack([values @ (weights * (points - centre) ** k) for k in range(3)]),
    )
    points, weights = gauss_legendre([*np.linspace(-1, 1, 129), 1.01], 14)
    ends = torch.tensor([-math.inf, 1.01, math.inf], dtype=torch.float64)
    close(basis.partial_integrals(ends), torch.stack([0 * mass, weights @ basis(points), mass], 1))
    assert not basis([-50.0, 50.0, math.inf]).any()


@pytest.mark.parametrize("basis", ORTHONORMAL, ids=repr)
def test_patterns_are_nested_bases(basis):
    x = torch.linspace(-1, 3, 33, dtype=torch.float64)
    assert basis.patterns[-1] == basis.size
    for size in basis.patterns:
        close(basis.leading(size)(x), basis(x)[:, :size])


def test_closed_forms():
    x = torch.linspace(-1, 1, 9, dtype=torch.float64)
    close(bases.Legendre(-1, 1)(x)[:, 50], special.eval_legendre(50, x.numpy()) * 50.5**0.5)
    close(bases.Hermite()(x)[:, 3], (8 * x**3 - 12 * x) * (-x * x / 2).exp() / (48 * math.pi**0.5) ** 0.5)
    close(bases.Wavelet(0, 1, levels=1)([0.2, 0.7]), [[1, -1], [1, 1]])


def test_splines_against_scipy():
    x = np.linspace(-0.99, 2.99, 41)
    padded = [-1, -1, -1, -0.5, 0, 2, 3, 3, 3]
    for index in range(6):
        spline = interpolate.BSpline(padded, np.eye(6)[index] * 3 / (padded[index + 3] - padded[index]), 2)
        close(SPLINE(x)[:, index + 1], spline(x))
        close(SPLINE.partial_integrals(torch.tensor(x))[index + 1], [float(spline.integrate(-1, end)) for end in x])


def test_spline_tails_and_moments():
    tail = stats.lomax(3, loc=3, scale=1)
    x = torch.tensor([3.5, 40.0], dtype=torch.float64)
    close(SPLINE(x)[:, -1], tail.pdf(x))
    close(SPLINE.partial_integrals(x)[-1], tail.cdf(x))
    reach = np.geomspace(1e-2, 1e12, 120)
    points, weights = gauss_legendre([*(-1 - reach[::-1]), -1, -0.5, 0, 2, 3, *(3 + reach)])
    centre, mass, first, second = SPLINE.moments()
    for power, moment in enumerate([mass, first[0], second[0, 0]]):
        close(moment, (weights * (points - centre) ** power) @ SPLINE(points), 1e-8)


def test_each_spline_function_is_drawn_exactly(generator):
    for index in range(SPLINE.size):
        draws = SPLINE.draw(torch.full((2000,), index), generator)
        assert stats.kstest(SPLINE.partial_integrals(draws)[index], "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    "column", [[5.0] * 50, [0.3, 0.1 + 0.2] * 20 + [1.0], [0.0] * 95 + [1, 2, 3, 4, 5], [math.nan]]
)
def test_repeated_values_do_not_shrink_an_interval(column):
    basis = bases.Spline.from_data(column)
    assert basis(torch.tensor(column, dtype=torch.float64).nan_to_num()).max() <= 5


@pytest.mark.parametrize("k", [1, 2, 3, 5])
def test_block_against_scipy(k):
    basis = block(k)
    x = torch.linspace(-0.5, 0.9, k, dtype=torch.float64)[:, None]
    slopes = torch.where(x < 0, 1.5, 1.0)
    laws = [
        stats.multivariate_normal(mean.detach(), covariance.detach(), seed=0)
        for mean, covariance in zip(*basis.laws(), strict=True)
    ]
    close(basis.log_values(x)[:, 0], [law.logpdf((x * slopes)[:, 0]) + float(slopes.log().sum()) for law in laws], 1e-7)
    close(basis.box(x - math.inf, x)[:, 0], [law.cdf((x * slopes)[:, 0]) for law in laws], 3e-4 if k > 3 else 2e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: bases.Categorical(0),
        lambda: bases.Categorical(2.5),
        lambda: bases.Legendre(1, 1),
        lambda: bases.Fourier(0, math.inf),
        lambda: bases.Hermite(scale=0),
        lambda: bases.Wavelet(0, 1, levels=40),
        lambda: bases.Spline(0, 1, [0.5, 0.5]),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(ValueError, match="must|needs|takes"):
        make()
