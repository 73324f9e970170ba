"""Finding and fitting Gaussian blocks, against known laws."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.covariance import LedoitWolf

from tests.leaves.test_normal import gappy_rows, random_laws
from tests.support import NAN, close
from torchtt import bases, fit_likelihood
from torchtt._support.limits import TooLargeError
from torchtt.learn import Continuous, LikelihoodLearner
from torchtt.learn.continuous import point_masses
from torchtt.learn.likelihood.blocks import warping
from torchtt.learn.likelihood.blocks.groups import Correlations
from torchtt.leaves.normal import Conditioned

BRIEF = {"max_steps": 3}


def score(model, rows):
    return float(model.log_prob(rows).detach().mean())


def factor_law(width, rng, factors=3, noise=0.1):
    loadings = rng.normal(size=(width, factors))
    return stats.multivariate_normal(np.zeros(width), loadings @ loadings.T + noise * np.eye(width), seed=rng)


def groups_of(x):
    return Correlations.of(torch.tensor(x).T.contiguous()).groups()


def test_unrelated_groups_stay_apart_and_curved_ties_are_found():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 2000)
    ring = np.stack([np.cos(angle), np.sin(angle)], 1) + 0.05 * rng.normal(size=(2000, 2))
    x = np.hstack([factor_law(20, rng).rvs(2000), rng.exponential(size=(2000, 30)), ring, factor_law(5, rng).rvs(2000)])
    expected = [list(range(20)), [50, 51], list(range(52, 57))]
    assert groups_of(x) == groups_of(np.where(rng.random(x.shape) < 0.3, NAN, x)) == expected


def test_ties_that_no_pair_shows_are_found():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(1000, 100))
    assert groups_of(noise) == []
    assert groups_of(noise - noise.mean(1, keepdims=True)) == [list(range(100))]
    assert groups_of(noise + 0.2 * rng.normal(size=(1000, 1))) == [list(range(100))]


def test_a_tight_pair_reaches_the_truth():
    law = stats.multivariate_normal([0, 0], [[1, 1], [1, 1.0001]], seed=0)
    test = law.rvs(4000)
    assert law.logpdf(test).mean() - score(fit_likelihood(law.rvs(2000), **BRIEF), test) < 0.03


def test_a_plain_gaussian_keeps_one_component():
    law = factor_law(12, np.random.default_rng(0))
    x, test = law.rvs(3000), law.rvs(3000)
    model = fit_likelihood(x)
    assert model.leaves[0].size == 1 and law.logpdf(test).mean() - score(model, test) < 0.05
    assert np.allclose(model.mean().detach(), x.mean(0), atol=0.02)


def test_heavy_tails_are_learned():
    law = stats.multivariate_t(np.zeros(12), factor_law(12, np.random.default_rng(0)).cov, df=3, seed=0)
    test = law.rvs(3000)
    assert law.logpdf(test).mean() - score(fit_likelihood(law.rvs(3000), **BRIEF), test) < 0.15


def test_fewer_rows_than_variables_beat_ledoit_wolf():
    law = factor_law(100, np.random.default_rng(0))
    x, test = law.rvs(60), law.rvs(500)
    assert score(fit_likelihood(x, **BRIEF), test) > LedoitWolf().fit(x).score(test)


def test_duplicated_constant_and_collinear_columns():
    x = factor_law(30, np.random.default_rng(0)).rvs(600)
    x = (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True)
    x = np.hstack([x, x[:, :1], np.full((600, 1), 7.0)])
    model = fit_likelihood(x[:450], **BRIEF)
    draws = model.sample(200, seed=0)
    assert model.log_prob(x[450:]).isfinite().all() and model.log_prob(draws).isfinite().all()
    assert draws[:, :30].sum(1).abs().median() < 0.01 and (draws[:, 0] - draws[:, 30]).abs().median() < 0.01
    assert (draws[:, 31] == 7).double().mean() > 0.97


def test_any_pattern_of_gaps():
    rng = np.random.default_rng(0)
    law = factor_law(16, rng)
    x, test = law.rvs(1000), law.rvs(1000)
    model = fit_likelihood(np.where(rng.random(x.shape) < 0.3, NAN, x), **BRIEF)
    assert model.columns == [list(range(16))] and law.logpdf(test).mean() - score(model, test) < 0.5


def test_point_masses_are_told_from_rounding():
    rng = np.random.default_rng(0)
    z = torch.tensor(rng.normal(size=2000))
    assert (
        point_masses(z.relu()) == (0,) and point_masses(z.clamp(-1, 1)) == (-1, 1) and point_masses(0 * z + 3) == (3,)
    )
    assert (
        point_masses(z) == point_masses(z.round()) == point_masses(z.round(decimals=1)) == point_masses(z * NAN) == ()
    )


def test_zero_inflated_amounts_keep_their_zeros_and_their_tie():
    rng = np.random.default_rng(0)
    law = stats.multivariate_normal([5, 5], [[1, 0.99], [0.99, 1]], seed=0)
    amounts, present = law.rvs(3000), rng.random((3000, 2)) < 0.6
    x = amounts * present
    model = fit_likelihood(x[:2000], **BRIEF)
    smooth = np.where(present.all(1), law.logpdf(amounts), (stats.norm.logpdf(amounts, 5) * present).sum(1))
    truth = smooth + np.log(np.where(present, 0.6, 0.4)).sum(1)
    assert abs(truth[2000:].mean() - score(model, x[2000:])) < 0.05
    close((model.sample(4000, seed=0) == 0).double().mean(0), [0.4, 0.4], 0.04)
    assert not any(basis.has_point_masses for basis in fit_likelihood(x[:300], [Continuous()] * 2, max_steps=1).bases)


def test_a_wide_block_tells_the_classes_of_a_label_apart():
    rng = np.random.default_rng(0)
    label, centres = rng.integers(6, size=1500), 0.5 * rng.normal(size=(6, 40))
    x = np.column_stack([factor_law(40, rng, noise=0.5).rvs(1500) + centres[label], label])
    learner = LikelihoodLearner(x[:1200], [None] * 40 + [bases.Categorical(6)], **BRIEF)
    risks = [record.validation_risk for record in learner if record.validation_risk is not None]
    model = learner.model()
    assert model.conditional(x[1200:], 40).prob(x[1200:, 40]).mean() > 0.9
    # The risks of the block's steps are those of the whole model too.
    assert min(risks) > -score(model, x[1200:]) - 1.5 and not model.leaves[0].frozen


def test_independent_blocks_need_no_network():
    rng = np.random.default_rng(0)
    model = fit_likelihood(np.hstack([factor_law(30, rng).rvs(1500), factor_law(10, rng).rvs(1500)]), **BRIEF)
    assert model.columns == [list(range(30)), list(range(30, 40))]
    assert max(model.network.ranks.values()) == 1 and {record.stage for record in model.history} <= {"start", "blocks"}


def test_a_stream_is_read_in_folds_and_resumes_exactly():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 4, (7000, 1))
    x = np.hstack([angle, np.cos(angle), np.sin(angle)]) + 0.02 * rng.normal(size=(7000, 3))
    options = {"memory": 400_000, "passes": 2, "max_steps": 8}
    learner = LikelihoodLearner(x[:6000], **options)
    while learner.stage != "stream":
        learner.step()
    before = score(learner.model(), x[6000:])
    resumed = LikelihoodLearner(x[:6000], **options)
    resumed.load_state_dict(learner.state_dict())
    assert [record.passes for record in learner] == [record.passes for record in resumed] == [5, 9]
    assert score(resumed.model(), x[6000:]) == score(learner.model(), x[6000:]) > before + 0.05


def test_too_many_variables_are_refused_before_any_step():
    with pytest.raises(TooLargeError, match="2,048.*blocks=False"):
        LikelihoodLearner(np.random.default_rng(0).normal(size=(5, 2049)))


@pytest.mark.parametrize(("size", "gaps"), [(2, False), (6, False), (6, True)])
def test_the_gradient_in_the_scores_is_autograds(size, gaps):
    rng = np.random.default_rng(0)
    laws, z = random_laws(size, 4, 2, rng), gappy_rows(4, 12, rng)
    z = (z if gaps else z.nan_to_num(0.3)).requires_grad_()
    given = Conditioned(laws, z)
    log_densities = given.log_densities()
    expected = torch.autograd.grad(log_densities.logsumexp(0).sum(), z)[0]
    with torch.no_grad():
        close(warping.score_gradient(given, log_densities.softmax(0)), expected, 1e-8)


def test_warps_straighten_a_tie_between_skewed_variables():
    rng = np.random.default_rng(0)
    first, second = rng.exponential(size=3000), rng.uniform(0, 3, 3000)
    x = np.stack([first, second, first + second + 0.01 * rng.normal(size=3000)], 1)
    truth = -1 - np.log(3) + stats.norm(0, 0.01).logpdf(0) - 0.5
    assert truth - score(fit_likelihood(x[:2000], max_steps=8), x[2000:]) < 0.25


@pytest.mark.parametrize("missing", [0, 0.8])
def test_repeats_offsets_and_outliers_leave_finite_densities(missing):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3, 800)).cumsum(0)
    x = np.stack([(4 * z[0]).round(), 1e9 + 1e-3 * z[1], np.where(np.arange(800) % 300, z[2], 1e200)], 1)
    with torch.inference_mode():
        model = fit_likelihood(np.where(rng.random(x.shape) < missing, NAN, x), **BRIEF)
    assert model.log_prob(x).isfinite().all() and model.sample(100, seed=0).isfinite().all()
    assert model.log_prob(x).median() > -3
