"""Ordered levels: as a basis, in storage, and in the fits."""

import pytest
import torch

import torchtt
from tests.support import close, grid, nonnegative
from torchtt.bases import Categorical, Ordinal


def test_queries_are_those_of_categories_and_a_file_keeps_the_order(tmp_path):
    ordered, plain = (nonnegative([kind(40), kind(3)]) for kind in (Ordinal, Categorical))
    torchtt.save(ordered, tmp_path / "model.safetensors")
    loaded = torchtt.load(tmp_path / "model.safetensors")
    assert list(loaded.bases) == [Ordinal(40), Ordinal(3)] != list(plain.bases)
    close(loaded.log_prob(grid([40, 3])), plain.log_prob(grid([40, 3])))
    close(loaded.condition({1: 2}).mean(), plain.condition({1: 2}).mean())
    assert torch.equal(loaded.sample(20, seed=0), plain.sample(20, seed=0))


def test_the_number_of_levels_is_checked():
    with pytest.raises(ValueError, match="number of levels"):
        Ordinal(0)
