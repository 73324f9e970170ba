"""Ordered levels: as a basis, in storage, and in the fits."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import torchtt
from tests.support import close, grid, nonnegative, table_of
from torchtt.bases import Categorical, Ordinal
from torchtt.learn import LikelihoodLearner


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


def levels_of_a_hidden_cause(n, seed):
    """Two variables of 100 levels and their exact table. In one of three regimes, the first has a spike at 37."""
    laws = stats.norm.pdf(np.arange(100), np.array([[20, 70], [50, 30], [75, 60]])[:, :, None], 9)
    laws /= laws.sum(2, keepdims=True)
    laws[1, 0] = 0.6 * laws[1, 0] + 0.4 * (np.arange(100) == 37)
    table = np.einsum("si,sj->ij", laws[:, 0], laws[:, 1]) / 3
    cells = np.random.default_rng(seed).choice(table.size, size=n, p=table.ravel())
    return np.stack(np.divmod(cells, 100), 1), torch.tensor(table)


def test_neighbouring_levels_share_their_rows_and_a_spike_stays():
    x, truth = levels_of_a_hidden_cause(1000, seed=0)
    tables = [table_of(torchtt.fit_likelihood(x, [kind(100)] * 2, ranks=4)) for kind in (Ordinal, Categorical)]
    ordered, plain = (float((truth * (truth / table).log()).sum()) for table in tables)
    assert ordered < 0.1 and ordered < plain / 2
    assert abs(tables[0][37].sum() - truth[37].sum()) < 0.04


def test_uint8_rows_stay_uint8_and_give_the_same_fit():
    x = levels_of_a_hidden_cause(500, seed=1)[0]
    x = np.c_[x, x[:, :1] // 2]
    chosen = [Ordinal(100), Categorical(100), Categorical(50)]
    narrow, wide = (LikelihoodLearner(rows, chosen, max_steps=1) for rows in (x.astype(np.uint8), x))
    assert narrow.data.sample.x.dtype == torch.uint8 and wide.data.sample.x.dtype == torch.float64
    assert list(narrow) == list(wide)
    assert LikelihoodLearner(x.astype(np.uint8), [Ordinal(100), None, None]).data.sample.x.dtype == torch.float64


def test_a_smooth_histogram_brings_a_hint_and_shuffled_codes_do_not():
    x = levels_of_a_hidden_cause(2000, seed=0)[0]
    x[:, 0] = np.random.default_rng(0).permutation(100)[x[:, 0]]
    with pytest.warns(UserWarning, match=r"variables \{1\} .*bases.Ordinal"):
        LikelihoodLearner(x)


def test_the_bar_moves_within_a_step(capsys, monkeypatch):
    monkeypatch.setattr(torchtt.learn.fit, "tqdm", partial(torchtt.learn.fit.tqdm, mininterval=0))
    torchtt.fit_likelihood(levels_of_a_hidden_cause(300, 0)[0], [Ordinal(100)] * 2, ranks=2, max_steps=1, progress=True)
    assert "0 steps, batch 3/8" in capsys.readouterr().err
