"""The second release's state_dicts and whole pickled densities give the values that they gave then."""

from pathlib import Path

import pytest
import torch

from tests.released.write_densities import MODELS, X

SAVED = Path(__file__).with_name("format2") / "densities.pt"


@pytest.mark.parametrize("name", MODELS)
def test_a_state_dict_loads_and_keeps_its_keys(name):
    saved, model = torch.load(SAVED, weights_only=False)[name], MODELS[name](seed=2)
    assert not torch.allclose(model.log_prob(X), saved["log_prob"], atol=1e-3)
    model.load_state_dict(saved["state_dict"])
    torch.testing.assert_close(model.log_prob(X), saved["log_prob"])
    torch.testing.assert_close(model.state_dict(), saved["state_dict"], rtol=0, atol=0)


@pytest.mark.parametrize("name", MODELS)
def test_a_whole_module_becomes_one_of_today(name):
    saved, fresh = torch.load(SAVED, weights_only=False)[name], MODELS[name](seed=1)
    model = saved["module"].double().float()
    torch.testing.assert_close(model.log_prob(X), saved["log_prob"])
    torch.testing.assert_close(dict(model.named_buffers()), dict(fresh.named_buffers()))
