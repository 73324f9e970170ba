"""Layers that the second release stored give the same densities, and train on as they would have."""

from pathlib import Path

import pytest
import torch

from tests.released.write_format2_layers import KINDS, Head, build, fit, step
from tests.support import close
from torchtt import DensityLayer
from torchtt.bases import Categorical, Spline

FOLDER = Path(__file__).with_name("format2")
SAVED = torch.load(FOLDER / "layers.pt", weights_only=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_layer_and_its_optimiser_go_on(kind):
    saved, layer = SAVED[kind], build(kind, seed=5)
    x, c = saved["x"], saved["c"]
    optimiser = torch.optim.Adam(layer.parameters())
    torch.nn.ModuleDict({"head": layer}).load_state_dict(
        {f"head.{key}": own for key, own in saved["state_dict"].items()}
    )
    optimiser.load_state_dict(saved["optimiser"])
    close(layer(c).log_prob(x), saved["log_prob"], 1e-4)
    close(layer(c).mean, saved["mean"], 1e-4)

    upgraded = build(kind, seed=6)
    upgraded.load_state_dict(layer.state_dict())
    close(upgraded(c).log_prob(x), saved["log_prob"], 1e-4)

    for _ in range(2):
        step(layer, optimiser, x, c)
    close(layer(c).log_prob(x), saved["after steps"], 2e-3)
    if c is None:
        layer.update(x)
        close(layer().log_prob(x).mean(), saved["after update"].mean(), 0.03)


def test_layers_that_were_pickled_whole():
    for kind, layer in torch.load(FOLDER / "whole_layers.pt", weights_only=False).items():
        close(layer(SAVED[kind]["c"]).log_prob(SAVED[kind]["x"]), SAVED[kind]["log_prob"], 1e-4)


@pytest.mark.filterwarnings("ignore::Warning:pytorch_lightning")
def test_a_lightning_checkpoint_resumes():
    saved, module = SAVED["lightning"], Head(seed=5)
    fit(module, saved["x"], saved["c"], 6, FOLDER / "head.ckpt")
    close(module.head(saved["c"]).log_prob(saved["x"]), saved["log_prob"], 2e-3)


def test_the_state_of_a_layer_with_its_variables_in_another_order_is_refused():
    layer = DensityLayer([2, Categorical(3), Spline(-2, 2, 3), None], components=3)
    with pytest.raises(RuntimeError, match="another order"):
        layer.load_state_dict(SAVED["mixed"]["state_dict"])


def test_a_stored_layer_can_adapt():
    saved, layer = SAVED["labels"], build("labels", seed=5)
    layer.load_state_dict(saved["state_dict"])
    copies = torch.randint(2, (200, 1)).repeat(1, 6)
    assert layer.adapt(copies, max_steps=2).changed and layer().log_prob(copies).mean() > -1
