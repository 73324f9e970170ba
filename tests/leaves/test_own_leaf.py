"""A new kind of leaf is one new file. This is one: it defines a leaf, and then fits, queries, saves and loads it."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchtt
from tests.support import NAN, close
from torchtt import bases
from torchtt.leaves import DenseFeatures, Leaf, LeafEM, Moments


class Waiting(Leaf):
    """Exponential densities with learned rates."""

    def __init__(self, log_rates):
        super().__init__()
        self.log_rates = nn.Parameter(torch.as_tensor(log_rates, dtype=torch.float64).clone())

    @property
    def size(self):
        return len(self.log_rates)

    @property
    def rates(self):
        return self.log_rates.double().exp()[:, None]

    def features(self, x, dtype):
        return exponentials(self.rates, x, dtype)

    def box(self, low, high):
        return (-self.rates * low.clamp_min(0)).exp() - (-self.rates * high.maximum(low).clamp_min(0)).exp()

    def moments(self):
        means = 1 / self.rates.T
        return Moments(means.new_zeros(1), means.new_ones(self.size), means, 2 * means[None] ** 2)

    def law(self, matrix, weights, x, position):
        masses = matrix @ weights
        return WaitingLaw(self.rates, masses / masses.sum(0))

    def arguments(self):
        return {"log_rates": self.log_rates.detach()}

    def start_em(self, sample, dtype):
        return WaitingEM(self.rates, dtype)


def exponentials(rates, x, dtype, power=1.0):
    logs = power * torch.where(x.isnan(), 0, rates.log() - rates * x.nan_to_num())
    peak = logs.detach().amax(0)
    return DenseFeatures(((logs - peak).exp() * ~(x < 0)).to(dtype), peak)


class WaitingLaw(bases.Law):
    def __init__(self, rates, shares):
        super().__init__(shares)
        self.rates, self.shares = rates, shares

    def _prob(self, x):
        return (self.shares * self.rates * (-self.rates * x).exp()).sum(0) * (x >= 0)

    def _cdf(self, x):
        return (self.shares * -(-self.rates * x.clamp_min(0)).expm1()).sum(0)

    def mean(self):
        return (self.shares / self.rates).sum(0)


class WaitingEM(LeafEM):
    statistics_count = 2

    def __init__(self, rates, dtype):
        self.rates, self.dtype = rates, dtype

    def features(self, prepared, power):
        return exponentials(self.rates, prepared, self.dtype, power)

    def statistics(self, prepared, responsibilities):
        times = torch.where(prepared.isnan(), 1 / self.rates, prepared)
        return [responsibilities.sum(1).double(), (responsibilities * times).sum(1)]

    def maximise(self, statistics, count):
        weights, times = statistics
        self.rates = (weights / times)[:, None]

    def leaf(self):
        return Waiting(self.rates[:, 0].log())


MEANS = np.array([0.1, 20.0])


@pytest.fixture(scope="module", params=["em", "gradient"])
def model(request):
    rng = np.random.default_rng(0)
    queue = rng.integers(2, size=4000)
    x = np.c_[queue, rng.exponential(MEANS[queue])]
    x[::10, 1] = NAN
    start = Waiting([1.0, -1.0])
    fitted = torchtt.fit_likelihood(x, [bases.Categorical(2), start], method=request.param, ranks=2, max_steps=25)
    assert start.log_rates.tolist() == [1.0, -1.0]
    return fitted


def test_the_fit_finds_the_rates(model):
    assert type(model.bases[1]) is Waiting
    close((1 / model.bases[1].rates[:, 0]).sort().values.log(), np.log(MEANS).tolist(), 0.1)


def test_every_query_agrees_with_the_true_law(model):
    truth = stats.expon(scale=MEANS[1])
    given = model.condition({0: 1})
    close(given.log_prob([5.0]), truth.logpdf(5.0), 0.03)
    close(given.cdf([10.0]), truth.cdf(10.0), 0.04)
    close(given.covariance().sqrt().log(), [[math.log(truth.std())]], 0.03)
    close(model.quantile([[1, NAN]], 1, 0.5).log(), [math.log(truth.median())], 0.05)
    close(model.marginal([1]).mean().log(), [math.log(MEANS.mean())], 0.05)
    draws = model.sample(3000, seed=0)
    assert stats.kstest(draws[:, 1], lambda t: model.marginal([1]).cdf(t[:, None]).detach().numpy()).pvalue > 0.01
    assert model.impute([[NAN, 50.0]], seed=0)[0, 0] == 1


def test_it_is_saved_and_loaded(model, tmp_path):
    torchtt.save(model, tmp_path / "model")
    loaded, x = torchtt.load(tmp_path / "model"), model.sample(5, seed=0)
    assert type(loaded.leaves[1]) is Waiting
    close(loaded.log_prob(x), model.log_prob(x), 0)


class Die(bases.Categorical):
    pass


def test_a_subclass_of_a_basis_stays_itself(tmp_path):
    x = np.random.default_rng(0).integers(0, 6, (200, 2))
    own, built_in = (
        torchtt.fit_likelihood(x, [kind(6)] * 2, ranks=2, max_steps=2) for kind in (Die, bases.Categorical)
    )
    torchtt.save(own, tmp_path / "model")
    assert torchtt.load(tmp_path / "model").bases == own.bases == (Die(6), Die(6))
    close(own.log_prob(x), built_in.log_prob(x), 1e-4)
    assert own.sample(50, seed=0).unique().tolist() == [0, 1, 2, 3, 4, 5]


def test_a_class_cannot_take_a_built_in_name(tmp_path):
    class Spline(bases.Categorical):
        pass

    with pytest.raises(ValueError, match="another class of that name"):
        torchtt.save(torchtt.TreeDensity.random([Spline(2)]), tmp_path / "model")
    torchtt.save(torchtt.TreeDensity.random([bases.Spline(0, 1)]), tmp_path / "model")
    assert type(torchtt.load(tmp_path / "model").bases[0]) is bases.Spline
