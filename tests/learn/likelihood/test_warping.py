import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import NAN, close, seeds
from torchtt import fit_likelihood
from torchtt.bases import normal
from torchtt.learn.likelihood import warping


def scores(warps, sample):
    return torch.stack([warp.forward(column)[0] for warp, column in zip(warps, sample, strict=True)])


@given(st.integers(1, 5), seeds)
def test_the_gradient_is_autograds(k, seed):
    rng = np.random.default_rng(seed)
    z = torch.tensor(rng.normal(size=(k, 7)), requires_grad=True)
    coefficients = torch.tensor(rng.normal(size=normal.monomials(z).shape))
    close(warping._gradient(coefficients, z), torch.autograd.grad((coefficients * normal.monomials(z)).sum(), z)[0])


def test_a_tie_that_normal_scores_bend_is_learned_better(monkeypatch):
    rng = np.random.default_rng(0)
    first, second = rng.exponential(size=4000), rng.uniform(0, 3, 4000)
    x = np.stack([first, second, first + second + 0.01 * rng.normal(size=4000)], 1)
    fitted = fit_likelihood(x[:2000])
    monkeypatch.setattr(warping, "_FEWEST_ROWS", len(x))
    assert fitted.log_prob(x[2000:]).mean() > fit_likelihood(x[:2000]).log_prob(x[2000:]).mean() + 0.2


@pytest.mark.parametrize("missing", [0, 0.2, 0.9])
def test_ties_gaps_and_outliers_leave_scores_that_are_finite_and_spread(missing, generator):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3, 1000)).cumsum(0)
    # Repeated values merge knots, so the three warps have different numbers of pieces.
    whole = torch.tensor(np.stack([z[0].round(), 1e9 + 1e-3 * z[1], np.where(np.arange(1000) % 300, z[2], 1e200)]))
    with torch.inference_mode():
        warps = warping.fitted_warps(whole.masked_fill(torch.tensor(rng.random(z.shape) < missing), NAN), generator)
    found = scores(warps, whole)
    assert found.isfinite().all() and len({len(warp.knots) for warp in warps}) > (missing < 0.9)
    spreads = found.quantile(0.9, 1) - found.quantile(0.1, 1)
    assert ((spreads > 1) & (spreads < 5)).all()
