import pytest
import torch
from torch.distributions import Distribution

from tests.support import NAN, close, gauss_legendre, grid, nonnegative, signed, table_of
from torchtt import ConditionalDensity, TreeDensity, bases

MIXED = [bases.Spline(-3, 3), bases.Categorical(3), bases.Spline(-3, 3)]


def test_distribution_conventions():
    model = signed([bases.Categorical(2), bases.Categorical(3)])
    view = model.distribution().expand((4,))
    draws = view.sample((5, 2))
    assert isinstance(view, Distribution) and not view.has_rsample
    assert draws.shape == (5, 2, 4, 2) and view.support.check(draws).all()
    close(view.log_prob(draws), model.log_prob(draws))
    close(view.mean, model.mean().expand(4, 2))
    close(view.variance[0], model.covariance().diagonal())
    with pytest.raises(ValueError, match="support"):
        view.log_prob(torch.tensor([0.0, 3.0]))
    close(model.distribution(validate_args=False).log_prob(torch.tensor([NAN, NAN])), 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("factorised", [True, False])
def test_a_users_own_loop_trains_a_fresh_model(dtype, factorised, generator):
    label = torch.randint(3, (400,), generator=generator)
    noise = 0.3 * torch.randn(2, 400, generator=generator)
    x = torch.stack([label - 1 + noise[0], label, 1 - label + noise[1]], 1).to(dtype)
    model = TreeDensity.random(MIXED, ranks=4, factorised=factorised, dtype=dtype)
    optimiser = torch.optim.Adam(model.parameters(), 0.2)
    for _ in range(80):
        optimiser.zero_grad()
        loss = -model.log_prob(x).mean()
        loss.backward()
        optimiser.step()
    assert loss < 2.4  # the true law has 1.53, and independent variables 3.4
    close(model.prob([[NAN, k, NAN] for k in range(3)]).sum(), 1, 1e-5)


def test_a_wild_step_leaves_a_density(generator):
    model = nonnegative([bases.Categorical(3)] * 4)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 30 * torch.randn(parameter.shape, generator=generator)
    values = model.prob(grid([3] * 4))
    assert (values >= 0).all()
    close(values.sum(), 1)


def test_gaps_and_outliers_have_finite_gradients():
    model = TreeDensity.random(MIXED)
    x = torch.tensor([[NAN, 1, 1e20], [0.5, NAN, -3]], requires_grad=True)
    model.log_prob(x).sum().backward()
    assert x.grad.isfinite().all() and x.grad[1, 0] != 0
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_queries_follow_the_models_device():
    # The meta device refuses to mix with CPU tensors, as a GPU does.
    model = TreeDensity.random([*MIXED, bases.Categorical(50)]).to("meta")
    x = torch.zeros(5, 4)
    results = [model.log_prob(x), model.cdf(x), model.mean(), model.covariance()]
    results.append(ConditionalDensity(model, 2)(torch.zeros(5, 2), validate_args=False).log_prob(x.to("meta")))
    assert {result.device.type for result in results} == {"meta"}


def test_compiled_model_agrees():
    model, x = TreeDensity.random(MIXED), torch.tensor([[0.1, 1, 7.0], [0.5, NAN, -1]])
    compiled = torch.compile(model, backend="aot_eager")
    gradients = [torch.autograd.grad(f(x).sum(), list(model.parameters())) for f in (model, compiled)]
    torch.testing.assert_close(*gradients)


def test_conditional_layer_against_its_table(generator):
    base = nonnegative([bases.Categorical(3), bases.Categorical(40)])
    layer = ConditionalDensity(base, 2)
    context = torch.randn(3, 2, generator=generator, dtype=torch.float64)
    law, points = layer(context), grid([3, 40])
    values = law.log_prob(points[:, None]).exp()
    close(values.sum(0), torch.ones(3))
    close(law.mean, values.T @ points)
    close(law.variance, values.T @ points.square() - law.mean.square())
    with torch.random.fork_rng():
        torch.manual_seed(0)
        close(law.sample((20_000,)).mean(0), law.mean, 0.03)
    close(layer(torch.zeros(2)).log_prob(points).exp(), table_of(base).flatten())


def test_conditional_layer_on_continuous_variables(generator):
    layer = ConditionalDensity(nonnegative([bases.Spline(0, 1, 3)]), 2)
    context = torch.randn(3, 2, generator=generator, dtype=torch.float64, requires_grad=True)
    points, weights = gauss_legendre(
        [-1e4, -1e3, -99, -20, -5, -1, -0.3, 0, 0.25, 0.5, 0.75, 1, 1.3, 2, 6, 21, 99, 1e3], 12
    )
    close(weights @ layer(context).log_prob(points[:, None, None]).exp(), torch.ones(3), 1e-6)
    assert torch.autograd.gradcheck(lambda c: layer(c).log_prob(torch.tensor([0.3])), context)

    def draw(c):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return layer(c).rsample((2,))

    assert torch.autograd.gradcheck(draw, context, fast_mode=True)
