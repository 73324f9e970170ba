"""The secant search for the quantiles of a block's variable, against SciPy and plain bisection."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from tests.support import close
from torchtt.bases.inversion import bisect
from torchtt.bases.law import MixedLaw
from torchtt.leaves.normal import NormalMixtureLaw

LEVELS = torch.tensor([1e-9, 1e-3, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999] * 5, dtype=torch.float64)


def test_one_normal_law_far_from_zero():
    ones = torch.ones(1, len(LEVELS), dtype=torch.float64)
    quantiles = NormalMixtureLaw(ones, 1e6 * ones, 0.01 * ones).quantile(LEVELS)
    close(quantiles - 1e6, norm.ppf(LEVELS.numpy(), scale=0.01), 1e-8)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), atoms=st.integers(0, 2), spread=st.sampled_from([0.1, 1.0, 30.0]))
@torch.no_grad()
def test_mixtures_with_point_masses(seed, atoms, spread):
    generator = torch.Generator().manual_seed(seed)

    def draw(count):
        return torch.randn(count, len(LEVELS), dtype=torch.float64, generator=generator)

    def law():
        shares = (2 * draw(4 + atoms)).softmax(0)
        values = torch.tensor([0.0, -1.5], dtype=torch.float64)[:atoms]
        return NormalMixtureLaw(shares[:4], spread * draw(4), draw(4).exp(), atoms=(values, shares[4:]))

    mixed = MixedLaw([law(), law()], draw(2).softmax(0))
    found, expected = mixed.quantile(LEVELS), bisect(mixed.cdf, LEVELS)
    close(found, expected, 1e-8)
    at_an_atom = (expected == 0) | (expected == -1.5)
    assert torch.equal(found[at_an_atom], expected[at_an_atom])
