"""A table's fit that the first release left unfinished goes on from its best model."""

import shutil
from pathlib import Path

import pytest

from tests.released.write_table_checkpoints import STEPS, fitted, table

# What the writer printed for the stopped fits.
RELEASED_SCORES = {"frame": -21.899, "chunks": -21.796}


@pytest.mark.filterwarnings("ignore:.*limits the ranks")
@pytest.mark.parametrize("way", RELEASED_SCORES)
def test_it_goes_on_and_can_be_resumed_again(way, tmp_path):
    checkpoint = shutil.copy(Path(__file__).with_name("format1") / f"table.{way}.unfinished.fit", tmp_path / "fit")
    estimator = fitted(way, checkpoint)
    assert len(estimator.model_.history) > STEPS
    assert estimator.score(table()) > RELEASED_SCORES[way] - 0.001
    assert fitted(way, checkpoint).score(table()) == estimator.score(table())
