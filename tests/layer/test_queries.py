"""The layer's distribution against quadrature, brute-force sums, its own draws and its exported density."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtt
from tests.layer.layers import case, every_kind, shaken, with_gaps
from tests.support import NAN, close, gauss_legendre, grid, seeds
from torchtt import DensityLayer
from torchtt.bases import Categorical, Legendre, Spline

POINTS, WEIGHTS = gauss_legendre([-1e3, -200, -60, -30, *np.arange(-16, 16.1, 0.5), 30, 60, 200, 1e3], 8)


@every_kind
def test_a_gap_is_the_integral_over_its_variable(kind):
    layer, contexts, x = case(kind)
    law, x = layer(contexts), with_gaps(x)
    variable = 0 if kind == "listed head" else 1
    filled = x.repeat(len(POINTS), 1, 1)
    filled[:, :, variable] = POINTS[:, None]
    x[:, variable] = NAN
    ratios = (law.log_prob(filled) - law.log_prob(x)).exp()
    close(WEIGHTS @ ratios, torch.ones(4), 1e-5)
    close(law.log_prob(x)[1], 0)
    conditional = law.conditional(x, variable)
    close(conditional.mean(), (WEIGHTS * POINTS) @ ratios, 1e-4)
    close(conditional.cdf(0.5), (WEIGHTS * (POINTS < 0.5)) @ ratios, 1e-5)
    close(conditional.cdf(law.quantile(x, variable, [0.1, 0.7])[:, 1]), torch.full((4,), 0.7), 1e-7)


@settings(max_examples=8)
@given(st.lists(st.integers(2, 3), min_size=1, max_size=6), st.integers(0, 2), seeds)
def test_discrete_layers_against_their_tables(sizes, context, seed):
    layer = shaken([Categorical(size) for size in sizes], context, seed)
    c = torch.randn(context, dtype=torch.float64) if context else None
    law, points = layer(c), grid(sizes)
    table = law.log_prob(points).exp()
    close(table.sum(), 1)
    close(law.mean, table @ points)
    close(layer.density(c).prob(points), table)
    close(law.marginal([0]).log_prob([1]).exp(), table[points[:, 0] == 1].sum())


@every_kind
def test_each_rows_distribution_is_its_saved_density(kind, tmp_path):
    layer, contexts, x = case(kind)
    law = layer(contexts).expand((4,))
    given = law.condition({0: x[:, 0]})
    torchtt.save(layer.density(None if contexts is None else contexts[2]), tmp_path / "model")
    model = torchtt.load(tmp_path / "model")
    close(law.log_prob(with_gaps(x)[:, None])[:, 2], model.log_prob(with_gaps(x)))
    close(law.marginal([2, 1]).log_prob(x[:, 1:3])[2], model.marginal([1, 2]).log_prob(x[2, 1:3]))
    conditioned = model.condition({0: x[2, 0]})
    close(given.log_prob(x[:, 1:])[2], conditioned.log_prob(x[2, 1:]))
    for view, expected in ((law, model), (given, conditioned)):
        close(view.mean[2], expected.mean(), 1e-5)
        close(view.variance[2], expected.covariance().diagonal(), 1e-4)
    one = given.marginal([1])
    close(one.cdf(x[:, 2:3])[2], conditioned.marginal([1]).cdf(x[2, 2:3]))
    assert (one.cdf(one.icdf(0.4)) > 0.4 - 1e-9).all()


@every_kind
def test_draws_follow_the_density(kind):
    layer, contexts, x = case(kind, rows=1)
    law, model = layer(contexts).expand((1,)), layer.density(contexts)
    evidence = torch.full_like(x, NAN).index_copy(1, torch.tensor([1]), x[:, 1:2])
    imputed = law.impute(evidence.expand(3000, 1, -1))[:, 0]
    close(imputed[:, 1], x[0, 1].expand(3000))
    others = torch.arange(layer.features) != 1
    for draws, truth in ((law.sample((3000,))[:, 0], model), (imputed[:, others], model.condition({1: x[0, 1]}))):
        spreads = truth.covariance().diagonal().sqrt()
        close(draws.mean(0) / spreads, truth.mean() / spreads, 0.08)
        # Likelihoods have light tails where squares do not.
        close(
            truth.log_prob(draws).mean(), truth.log_prob(truth.sample(3000, seed=0)).mean(), 0.1 * layer.features**0.5
        )


@pytest.mark.parametrize(
    ("features", "context", "evidence"),
    [(2, 0, {}), (3, 1, {}), (3, 1, {1: 0.7}), (17, 1, {}), (17, 1, {1: 0.7}), ([Spline(-2, 2, 2), 2], 1, {})],
)
def test_rsample_has_unbiased_gradients(features, context, evidence):
    layer = shaken(features, context, size=0.03)
    law = layer(torch.ones(1, dtype=torch.float64) if context else None)
    law = (law.condition(evidence) if evidence else law).marginal([0, 1])
    # The logits of the components come first in both.
    parameter = layer.perceptron.bias if context else layer.model.network.root_steps
    (exact,) = torch.autograd.grad(law.mean.sum(), parameter, retain_graph=True)
    (drawn,) = torch.autograd.grad(law.rsample((3000,)).mean(0).sum(), parameter)
    assert (drawn - exact)[:3].norm() < 0.2 * exact[:3].norm()
    assert (drawn - exact).norm() < 0.15 * exact.norm()


def test_shapes_follow_torch_and_zuko():
    head = DensityLayer(2, 3)
    law = head(torch.randn(4, 5, 3))
    draws, log_prob = law.rsample_and_log_prob((6,))
    assert draws.shape == (6, 4, 5, 2) and log_prob.shape == (6, 4, 5) and draws.dtype == torch.float32
    assert law.support.check(draws).all() and law.mean.shape == (4, 5, 2)
    assert law.log_prob(torch.zeros(0, 1, 1, 2)).shape == (0, 4, 5)
    assert head(torch.zeros(0, 3)).sample((2,)).shape == (2, 0, 2)
    assert DensityLayer(1)().rsample().shape == (1,)
    close(head.component_weights(torch.randn(4, 3)).sum(1), torch.ones(4), 1e-6)
    many = torch.randn(300, 4, 5, 2)
    close(law.log_prob(many)[-1], law.log_prob(many[-1]), 1e-5)


def test_extreme_values_give_no_nan():
    x = torch.tensor([[1e30, 0.0], [-torch.inf, NAN], [NAN, 0.5]], requires_grad=True)
    for layer, c in ((DensityLayer(2).eval(), None), (DensityLayer(2, 1).eval(), torch.ones(1))):
        log_prob = layer(c).log_prob(x)
        assert log_prob[0] < -1e9 and log_prob[1] == -torch.inf and log_prob[2].isfinite()
        gradients = torch.autograd.grad(log_prob[2], [x, *layer.parameters()])
        assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DensityLayer(0), "at least 1"),
        (lambda: DensityLayer([]), "empty"),
        (lambda: DensityLayer([Legendre(0, 1, 3)]), "basis of densities"),
        (lambda: DensityLayer(2, momentum=2), "momentum"),
        (lambda: DensityLayer(10**6), "fewer features"),
        (lambda: DensityLayer(2)(torch.zeros(3, 2)), "no context"),
        (lambda: DensityLayer(2, 1)(), "needs a context"),
        (lambda: DensityLayer(2, 1)([NAN]), "context holds NaN"),
        (lambda: DensityLayer(2)(validate_args=False).log_prob(torch.zeros(3)), r"shape \(..., 2\)"),
        (lambda: DensityLayer(2, 1)(torch.zeros(3, 1)).log_prob(torch.zeros(4, 2)), "one row for each context"),
        (lambda: DensityLayer([Categorical(2)])().log_prob([2]), "variable 0 has the value 2"),
        (lambda: DensityLayer([Categorical(2), 1])().condition({0: 5}), "probability zero"),
        (lambda: DensityLayer(2, 1).density(torch.zeros(3, 1)), "one context"),
        (lambda: DensityLayer(2, 1).update(torch.zeros(3, 2)), "without a context"),
        (lambda: DensityLayer(2)().sample((10**13,)), "several calls"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
