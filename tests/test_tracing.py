"""What the package asks of torch's private parts is answered rightly, and also by a torch that lacks them."""

import types

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from tests.support import close, nonnegative
from torchtt import bases
from torchtt._support import hooks, tracing


class Without:
    """A module, less some of its attributes."""

    def __init__(self, module, *names, **replaced):
        self.module, self.names = module, names
        vars(self).update(replaced)

    def __getattr__(self, name):
        if name in self.names:
            raise AttributeError(name)
        return getattr(self.module, name)


@pytest.fixture(params=["private", "public"])
def route(request, monkeypatch):
    if request.param == "public":
        private = "_are_functorch_transforms_active", "_len_torch_dispatch_stack", "_is_fwd_grad_enabled"
        monkeypatch.setattr(tracing, "torch", Without(torch, _C=Without(torch._C, *private)))
    return request.param


def asked_inside(run, question):
    answers = []

    def function(x):
        answers.append(question(x))
        return x.sum()

    run(function, torch.ones(2, requires_grad=True))
    return answers[0]


def plainly(function, x):
    function(x)


def under(context):
    def run(function, x):
        with context():
            function(x)

    return run


TRANSFORMS = [lambda f, x: torch.vmap(f)(x), lambda f, x: torch.func.grad(f)(x)]
FAKE = under(lambda: FakeTensorMode(allow_non_fake_inputs=True))


def test_transforms_and_modes_are_noticed(route):
    assert not tracing.is_transformed() and not tracing.is_traced()
    for run in TRANSFORMS:
        assert asked_inside(run, lambda x: tracing.is_transformed())
    for run in (*TRANSFORMS, FAKE, under(forward_ad.dual_level)):
        assert asked_inside(run, lambda x: tracing.is_traced())


def test_values_can_be_read_only_where_they_exist(route):
    assert asked_inside(plainly, tracing.can_read_values)
    assert not tracing.can_read_values(torch.ones(2, device="meta"))
    assert not tracing.can_read_values(FakeTensorMode().from_tensor(torch.ones(2)))
    for run in (*TRANSFORMS, FAKE):
        assert not asked_inside(run, tracing.can_read_values)


def test_compiled_code_reads_no_values():
    def function(x):
        return x + tracing.can_read_values(x) + tracing.in_reentrant_checkpoint()

    assert torch.compile(function, fullgraph=True, backend="eager")(torch.zeros(())) == 0


def test_a_reentrant_checkpoint_differs_from_no_grad(route):
    def question(x):
        return tracing.in_reentrant_checkpoint()

    assert asked_inside(lambda f, x: checkpoint(f, x, use_reentrant=True), question) == (route == "private")
    for run in (plainly, under(torch.no_grad), under(torch.inference_mode)):
        assert not asked_inside(run, question)
    assert not asked_inside(lambda f, x: checkpoint(f, x, use_reentrant=False), question)


def test_a_torch_that_hides_its_hooks_and_levels_gets_the_same_values_and_its_hooks_called(monkeypatch):
    model, x = nonnegative([bases.Spline(0, 1), bases.Categorical(2)]), torch.tensor([[0.3, 1.0]])
    expected, calls = model(x), []
    monkeypatch.setattr(hooks, "torch_module", types.SimpleNamespace())
    monkeypatch.setattr(tracing, "forward_ad", types.SimpleNamespace())
    model.network.nodes[0].register_forward_hook(lambda *_: calls.append(1))
    close(model(x), expected)
    assert calls == [1] and tracing.is_traced()
    hooks.refresh_weights(Without(model, "_forward_pre_hooks"))
