"""What a head is asked, against enumeration, quadrature and closed forms."""

import copy
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as stock

from tests.support import NAN, block, close, discrete_models, gauss_legendre, grid, nonnegative, seeds, table_of, trees
from torchtt import ConditionalDensity, Mixture, TreeDensity, fit_likelihood
from torchtt.bases import Categorical, GaussianBlock, Spline
from torchtt.density import divergences
from torchtt.leaves import CountTree


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def probabilities(model):
    table = table_of(model)
    return (table / table.sum()).flatten(), grid(table.shape), table.shape


def normal(mean, covariance):
    mean, covariance = (torch.tensor(part, dtype=torch.float64)[None] for part in (mean, covariance))
    leaf = GaussianBlock.from_covariances(None, mean, covariance)
    return nonnegative([leaf] * mean.shape[1])


def head(sizes, tree=None, seed=0, ranks=3, factorised=True):
    return ConditionalDensity(
        nonnegative([Categorical(size) for size in sizes], tree, ranks, seed, factorised), 2, seed
    )


@settings(max_examples=10)
@given(discrete_models(), seeds)
def test_masks_that_differ_by_row_against_the_table(model, seed):
    table, points, sizes = probabilities(model)
    generator = torch.Generator().manual_seed(seed)
    mask = torch.rand(3, sizes[0], generator=generator) < 0.5
    mask[:, 1] = True
    law = model.restrict({0: mask}).restrict({model.d - 1: (1, None)})
    expected = table[:, None] * mask.T[points[:, 0].long()] * (points[:, -1:] >= 1)
    expected = expected / expected.sum(0)
    close(law.log_prob(points[:, None]).exp(), expected)
    close(law.mean, expected.T @ points)
    close(law.variance, expected.T @ points.square() - law.mean.square())
    close(law.entropy(), torch.special.entr(expected).sum(0))
    close(law.log_prob(law.mode).exp(), expected.amax(0))
    close(law.cdf(points[:, None]), (points[None] <= points[:, None]).all(2).double() @ expected)
    assert law.log_prob(law.sample((30,))).isfinite().all()
    if model.d > 1:
        given = expected * (points[:, -1:] == 1)
        rest = law.condition({model.d - 1: 1})
        close(rest.log_prob(points[points[:, -1] == 1, None, :-1]).exp(), (given / given.sum(0))[points[:, -1] == 1])


@settings(max_examples=4)
@given(trees(7), seeds, st.booleans())
def test_the_search_for_the_mode_against_enumeration(tree, seed, factorised):
    contexts = 2 * torch.randn(6, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    whole = head([2, 3, 2, 2, 4, 2, 2], tree, seed, factorised=factorised)(contexts)
    state = torch.get_rng_state()
    for law in (whole, whole.condition({1: 2}), whole.marginal([0, 2, 4, 5]), whole.restrict({4: (0, 1)})):
        close(law.log_prob(law.find_mode(most_enumerated=0)), law.log_prob(law.enumerate_support()).amax(0))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("d", [4, 12])
def test_impute_by_the_mode_keeps_what_is_observed(d):
    model = nonnegative([Categorical(2)] * d)
    table, points, _ = probabilities(model)
    rows = model.sample(8, seed=0).masked_fill(torch.rand(8, d) < 0.6, NAN)
    agrees = ((points[:, None] == rows) | rows.isnan()).all(2)
    close(model.impute(rows, strategy="mode"), points[(table[:, None] * agrees).argmax(0)])
    with pytest.raises(ValueError, match="strategy"):
        model.impute(rows, strategy="best")


def test_the_mode_of_continuous_variables_and_its_gradient():
    model = normal([1.0, -2, 3], [[1, 0.95, 0], [0.95, 1, 0.1], [0, 0.1, 4]])
    close(model.mode(), [1, -2, 3], 1e-4)
    value = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    # Given the first variable, the second moves by their covariance. On a bound it does the same.
    for law, place in ((model.distribution().condition({0: value}), 0), (model.restrict({0: (value, None)}), 1)):
        close(law.mode[place], -2 + 0.95, 1e-4)
        close(torch.autograd.grad(law.mode[place], value)[0], 0.95, 1e-4)
    with torch.inference_mode():
        close(model.distribution().mode, [1, -2, 3], 1e-4)


def test_the_mode_of_mixed_variables_against_a_grid():
    leaf = block(2, seed=3)
    model = nonnegative([leaf, Categorical(3), leaf])
    line = torch.linspace(-2, 2, 161, dtype=torch.float64)
    highest = model.log_prob(torch.cartesian_prod(line, torch.arange(3.0).double(), line)).max()
    assert model.log_prob(model.mode()) > highest - 1e-3


@settings(max_examples=5)
@given(trees(4), trees(4), seeds)
def test_divergences_against_the_tables(first, second, seed):
    sizes, contexts = [2, 3, 3, 2], torch.tensor([[1.0, -1], [0.5, 2]], dtype=torch.float64)
    p, q = head(sizes, first, seed)(contexts), nonnegative([Categorical(size) for size in sizes], second, 2, seed + 1)
    log_p, log_q = p.log_prob(grid(sizes)[:, None]), q.log_prob(grid(sizes))[:, None]
    close(stock.kl_divergence(p, q.distribution()), (log_p.exp() * (log_p - log_q)).sum(0))
    close(stock.kl_divergence(q.distribution(), p), (log_q.exp() * (log_q - log_p)).sum(0))
    close(q.entropy(), -(log_q.exp() * log_q).sum())

    theirs = stock.Categorical(logits=contexts[:, :1] * torch.arange(3))
    ours = stock.Categorical(logits=p.marginal([1]).log_prob(torch.arange(3)[:, None, None]).T)
    close(stock.kl_divergence(p.marginal([1]), theirs), stock.kl_divergence(ours, theirs))
    close(stock.kl_divergence(theirs, p.marginal([1])), stock.kl_divergence(theirs, ours))


def test_estimates_and_their_gradients_are_unbiased(monkeypatch):
    contexts = torch.tensor([[1.0, -1]], dtype=torch.float64, requires_grad=True)

    def answers(copies, **options):
        p, q = (head([2, 3, 2, 2], seed=seed)(contexts).expand((copies,)) for seed in (0, 1))
        values = [p.entropy(**options).mean(), p.kl_divergence(q, **options).mean()]
        return torch.cat(
            [torch.stack(values), *(torch.autograd.grad(own, contexts, retain_graph=True)[0][0] for own in values)]
        )

    exact = answers(1)
    monkeypatch.setattr(divergences, "MOST_ENUMERATED", 0)
    # With two draws, an estimate whose bias falls with their number would be far off.
    close(answers(5000, draws=2), exact, 0.02)


def test_many_independent_categories_are_exact_from_one_draw():
    law = head([2] * 30, ranks=1)(torch.randn(4, 2, dtype=torch.float64))
    theirs, ours = (stock.Independent(stock.Bernoulli(own), 1) for own in (torch.rand(4, 30).double(), law.mean))
    close(law.entropy(draws=1), ours.entropy())
    close(law.kl_divergence(theirs, draws=1), stock.kl_divergence(ours, theirs), 1e-6)
    close(law.mode, law.mean.round())


def test_normal_distributions_are_exact_and_others_estimated():
    covariance = [[2.0, 0.5], [0.5, 1]]
    ours = normal([1.0, 2], covariance).distribution()
    same = stock.MultivariateNormal(torch.tensor([1.0, 2]).double(), torch.tensor(covariance).double())
    standard = stock.MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double())
    close(ours.entropy(), same.entropy())
    for other in (standard, stock.Normal(0, 1), stock.Independent(stock.Normal(torch.zeros(2), 1), 1)):
        close(stock.kl_divergence(ours, other), stock.kl_divergence(same, standard))
    close(stock.kl_divergence(standard, ours), stock.kl_divergence(standard, same))

    model = nonnegative([block(1)])
    points, weights = gauss_legendre(torch.linspace(-8, 8, 65).tolist())
    log_p = model.log_prob(points[:, None])
    close(model.entropy(draws=20_000, seed=0), -weights @ (log_p.exp() * log_p), 0.02)
    with pytest.raises(ValueError, match="kinds of variables"):
        ours.kl_divergence(stock.Categorical(torch.ones(2, 3)))


def test_a_value_that_the_other_side_rules_out_makes_the_divergence_infinite():
    for d in (3, 12):
        law = nonnegative([Categorical(2)] * d).distribution()
        masked = law.restrict({0: [True, False]})
        assert law.kl_divergence(masked) == math.inf
        close(masked.kl_divergence(law), -law.marginal([0]).log_prob([0]))


@pytest.mark.parametrize("kind", ["splines", "block", "mixture"])
def test_bounds_against_quadrature(kind):
    splines, blocks = nonnegative([Spline(-1, 2, 2)] * 2), nonnegative([block(2)] * 2)
    model = {"splines": splines, "block": blocks, "mixture": Mixture([splines, blocks])}[kind]
    low = torch.tensor([-1.0, 0.0], dtype=torch.float64)
    law = model.restrict({0: (low, 1.0), 1: (0.0, 2.0)})
    first, second = gauss_legendre([-1, -0.5, 0, 0.5, 1]), gauss_legendre([0, 0.5, 1, 1.5, 2])
    points = torch.cartesian_prod(first[0], second[0])
    masses = (first[1].outer(second[1]).flatten() * model.prob(points))[:, None] * (points[:, :1] > low)
    close(
        law.log_prob(points[:, None]).exp(), model.prob(points)[:, None] * (points[:, :1] > low) / masses.sum(0), 1e-4
    )
    masses = masses / masses.sum(0)
    close(law.mean, masses.T @ points, 1e-4)
    close(law.variance, masses.T @ points.square() - law.mean.square(), 1e-4)
    close(law.marginal([1]).cdf([0.5]), (points[:, 1] < 0.5).double() @ masses, 1e-4)
    close(law.cdf([0.5, 1.0]), ((points[:, 0] < 0.5) & (points[:, 1] < 1)).double() @ masses, 1e-4)
    for draws in (law.sample((2000,)), law.rsample((100,))):
        assert law.log_prob(draws).isfinite().all()
        close(draws.mean(0), law.mean, 2.5 / len(draws) ** 0.5)


@pytest.mark.parametrize(("width", "error"), [(1, 1e-9), (3, 1e-4), (6, 1e-2)])
def test_the_stated_errors_of_a_box_in_a_block(width, error):
    # With correlations of 1/2, all variables are positive with the probability 1 / (width + 1).
    model = normal([0.0] * width, ((1 + torch.eye(width)) / 2).tolist())
    law, point = model.restrict(dict.fromkeys(range(width), (0, None))), torch.ones(width)
    close(law.log_prob(point) - model.log_prob(point), math.log(width + 1), error)


def test_a_far_tail_and_a_narrow_dtype_keep_draws_inside():
    law = normal([0.0], [[1.0]]).float().restrict({0: (10.1, 10.100002)})
    draws = law.sample((200,))
    assert ((draws.double() >= 10.1) & (draws.double() <= 10.100002)).all()
    close(normal([0.0], [[1.0]]).restrict({0: (12, None)}).log_prob([12.1]), stats.truncnorm(12, math.inf).logpdf(12.1))


def test_gradients_pass_through_a_restriction():
    conditional = ConditionalDensity(nonnegative([Spline(0, 1, 2), Categorical(3)]), 2)

    def score(context, high):
        return conditional(context).restrict({0: (0.1, high), 1: [True, False, True]}).log_prob([0.3, 2])

    arguments = [torch.tensor(part, dtype=torch.float64, requires_grad=True) for part in ([0.5, -1], 0.8)]
    assert torch.autograd.gradcheck(score, arguments)


def test_a_count_tree_is_restricted_through_its_network():
    first = torch.randint(40, (3000,))
    model = fit_likelihood(torch.stack([first, (first + torch.randint(2, (3000,))) % 40], 1), max_steps=2)
    assert any(isinstance(leaf, CountTree) for leaf in model.leaves)
    points = grid([40, 40])
    table = model.prob(points) * (points[:, 0] <= 4)
    close(model.restrict({0: (0, 4)}).log_prob(points).exp(), table / table.sum())
    close(model.prob(model.mode()), model.prob(points).max())


@pytest.mark.parametrize(
    ("allowed", "message"),
    [
        ({0: torch.tensor([[True, False, False], [False, False, False]])}, "nothing in row 1"),
        ({1: (1.0, 0.0)}, "allows nothing"),
        ({0: torch.ones(4, dtype=torch.bool)}, r"mask of shape \(..., 3\)"),
        ({0: torch.ones(3)}, "boolean mask"),
        ({1: torch.ones(3, dtype=torch.bool)}, "continuous"),
        ({0: torch.ones(5, 3, dtype=torch.bool)}, "do not broadcast"),
        ({2: (0, 1)}, "unknown variable"),
    ],
)
def test_a_bad_restriction_is_refused_with_its_cause(allowed, message):
    with pytest.raises(ValueError, match=message):
        nonnegative([Categorical(3), Spline(0, 1)]).distribution().expand((2,)).restrict(allowed)


def test_cdf_takes_empty_batches_and_transforms():
    conditional = ConditionalDensity(nonnegative([Spline(-2, 2)] * 2), 2)
    for variables in ([0], [0, 1]):
        assert conditional(torch.zeros(0, 2)).marginal(variables).cdf(torch.zeros(0, len(variables))).shape == (0,)
    law, x = conditional(torch.randn(3, 2)).marginal([0]), torch.randn(3, 1).double()
    scale = torch.tensor([[2.0], [-1], [3]]).double()
    expected = torch.where(scale[:, 0] > 0, law.cdf(x), 1 - law.cdf(x))
    close(stock.TransformedDistribution(law, stock.AffineTransform(1, scale)).cdf(1 + scale * x), expected)
    close(stock.TransformedDistribution(law, stock.ExpTransform()).cdf(x.exp()), law.cdf(x))


@pytest.mark.parametrize("hooked", [False, True])
@pytest.mark.parametrize("kind", ["model", "mixture", "head"])
def test_a_distribution_is_a_value(kind, hooked):
    leaf, context = block(2), torch.ones(2)
    parts = [nonnegative([leaf, leaf, Spline(0, 1)]), nonnegative([Spline(0, 1)] * 3)]
    module = {"model": parts[0], "mixture": Mixture(parts), "head": ConditionalDensity(parts[1], 2)}[kind]
    if hooked:
        next(own for own in module.modules() if isinstance(own, TreeDensity)).network.nodes[0].register_forward_hook(
            lambda *_: None
        )
    make = (lambda own: own(context)) if kind == "head" else (lambda own: own.distribution())
    law, expected, x = make(module), make(copy.deepcopy(module)), torch.rand(5, 3)
    with torch.no_grad():
        for tensor in (*module.parameters(), *module.buffers()):
            tensor.mul_(1.5)
    close(law.log_prob(x), expected.log_prob(x))
    close(law.mean, expected.mean)
    law.log_prob(x).sum().backward()
    assert all(parameter.grad.any() for parameter in module.parameters())


def test_contexts_in_the_thousands_stay_finite_and_normalised():
    conditional = head([3, 3, 2]).float()
    law = conditional(3000 * torch.randn(20, 2))
    log_prob = law.log_prob(law.enumerate_support())
    close(log_prob.exp().sum(0), torch.ones(20), 1e-4)
    log_prob.sum().backward()
    assert log_prob.isfinite().all() and all(parameter.grad.isfinite().all() for parameter in conditional.parameters())


def test_a_distribution_without_rsample_lacks_the_method_that_pyro_asks_for():
    mixed = nonnegative([Categorical(2), Spline(0, 1)]).distribution()
    assert not hasattr(mixed, "rsample_and_log_prob") and hasattr(mixed.marginal([1]), "rsample_and_log_prob")
    with pytest.raises(NotImplementedError, match="continuous variables only"):
        mixed.rsample_and_log_prob()
