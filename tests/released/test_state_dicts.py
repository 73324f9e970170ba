"""The first release's state_dicts load strictly into today's modules, and give the values that they gave then."""

from pathlib import Path

import pytest
import torch

from tests.released.write_format1 import MODULES

FOLDER = Path(__file__).with_name("format1")


def log_prob(module, saved):
    if hasattr(module, "log_prob"):
        return module.log_prob(saved["x"])
    return module(saved["context"], validate_args=False).log_prob(saved["x"])


@pytest.mark.parametrize("nested", [False, True], ids=["alone", "in another module"])
@pytest.mark.parametrize("name", MODULES)
def test_a_state_dict_gives_the_released_values(name, nested):
    saved = torch.load(FOLDER / f"{name}.state_dict.pt", weights_only=True)
    module = MODULES[name](seed=2)
    assert not torch.allclose(log_prob(module, saved), saved["log_prob"], atol=1e-3)

    if nested:
        prefixed = {f"prior.{key}": value for key, value in saved["state_dict"].items()}
        torch.nn.ModuleDict({"prior": module}).load_state_dict(prefixed, strict=True)
    else:
        module.load_state_dict(saved["state_dict"], strict=True)
    torch.testing.assert_close(log_prob(module, saved), saved["log_prob"])

    upgraded = MODULES[name](seed=3)
    upgraded.load_state_dict(module.state_dict(), strict=True)
    torch.testing.assert_close(log_prob(upgraded, saved), saved["log_prob"])


@pytest.mark.parametrize("name", MODULES)
def test_a_module_that_was_pickled_whole_gives_the_released_values(name):
    saved = torch.load(FOLDER / f"{name}.state_dict.pt", weights_only=True)
    module = torch.load(FOLDER / "whole_modules.pt", weights_only=False)[name]
    torch.testing.assert_close(log_prob(module, saved), saved["log_prob"])
