"""A table's fit that a release left unfinished goes on from its best model, and its fitted parts still open."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.released import write_format2_tables as format2
from tests.released.write_table_checkpoints import STEPS, fitted, table
from tests.support import close
from torchtt import fit_likelihood
from torchtt.tabular import TableDensity

FORMAT2 = Path(__file__).with_name("format2")

# The scores of the stopped fits of format 1, and the validation risks of that of format 2.
RELEASED_SCORES = {"frame": -21.899, "chunks": -21.796}
FORMAT2_RISKS = [30.268168020657665, 29.879534171078173, 29.625498499385483]


@pytest.mark.filterwarnings("ignore:.*limits the ranks")
@pytest.mark.parametrize("way", RELEASED_SCORES)
def test_it_goes_on_and_can_be_resumed_again(way, tmp_path):
    checkpoint = shutil.copy(Path(__file__).with_name("format1") / f"table.{way}.unfinished.fit", tmp_path / "fit")
    estimator = fitted(way, checkpoint)
    assert len(estimator.model_.history) > STEPS
    assert estimator.score(table()) > RELEASED_SCORES[way] - 0.001
    assert fitted(way, checkpoint).score(table()) == estimator.score(table())


@pytest.mark.filterwarnings("ignore:.*limits the ranks")
def test_a_fit_with_relations_and_patterns_goes_on(tmp_path, monkeypatch):
    """A checkpoint holds no columns or relations, so this fails if they are found differently than they were."""
    released_rows = np.load(FORMAT2 / "table.encoded.npy")

    def fit_released_rows(x, *args, **kwargs):
        # A checkpoint knows its rows bit for bit, and the last bits of a regression depend on the processor.
        np.testing.assert_allclose(x, released_rows, rtol=1e-7, atol=1e-7)
        return fit_likelihood(released_rows, *args, **kwargs)

    monkeypatch.setattr("torchtt.tabular.training.fit_likelihood", fit_released_rows)
    estimator = format2.fitted(shutil.copy(FORMAT2 / "table.unfinished.fit", tmp_path / "fit"))
    risks = [record.validation_risk for record in estimator.model_.history if record.validation_risk is not None]
    close(risks[: format2.STEPS], FORMAT2_RISKS)
    assert min(risks[format2.STEPS :]) < FORMAT2_RISKS[-1]


@pytest.mark.parametrize("pickled", [False, True])
def test_a_detector_and_relations_open(pickled):
    estimator = TableDensity.load(FORMAT2 / "table.safetensors")
    parts = pickle.loads((FORMAT2 / "table_parts.pickle").read_bytes())
    if pickled:
        estimator.detector_, estimator.table_.graph = parts["detector"], parts["graph"]
    assert estimator.table_.relations_in_words() == ["fee = rate * count", "region follows from town"]
    for rows, scores in zip((format2.sales()[:40], format2.incomplete_rows()), parts["scores"], strict=True):
        close(estimator.anomaly_scores(rows), scores, 1e-9)
