import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given

import torchtt
from tests.support import block, close, discrete_models, nonnegative
from torchtt import DimensionTree, Mixture, ModelFileError, TreeDensity, TreeTensor, bases
from torchtt.density import storage

FORMATS = Path(__file__).parent / "formats"


def every_feature():
    shared = block(2)
    lines = [
        bases.Legendre(0, 1, 3),
        bases.Categorical(2),
        bases.Hermite(0, 2, 3),
        bases.Fourier(0, 1, 1),
        bases.Wavelet(0, 1, 1, 1),
    ]
    densities = [shared, bases.Categorical(2), shared, bases.Spline(0, 1, 1, atoms=[0]), bases.Spline(0, 2, [0.5])]
    first = TreeDensity(
        TreeTensor.random(DimensionTree(((0, 3, 4), (1, 2))), [b.size for b in lines], 2) * 0.001, lines
    )
    return Mixture([first, nonnegative(densities, ((0, 2), 1, (3, 4)), 2)], [1, 2])


@given(discrete_models())
def test_round_trip_is_exact(tmp_path_factory, model):
    path = tmp_path_factory.mktemp("models") / "model"
    torchtt.save(model.float(), path)
    loaded = torchtt.load(path)
    assert loaded.tree == model.tree and loaded.bases == model.bases
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_every_format_version_opens():
    expected = json.loads((FORMATS / "expected.json").read_text())
    for version in range(1, storage.FORMAT_VERSION + 1):
        model = torchtt.load(FORMATS / f"version{version}.safetensors")
        for (_, part), values in zip(model.terms(), expected["components"], strict=True):
            close(part.prob(expected["rows"]), values, 1e-12)
        close(model.weights, [1 / 3, 2 / 3])


def test_damaged_files_are_refused(tmp_path):
    path, rng = tmp_path / "model", np.random.default_rng(0)
    model = every_feature()
    torchtt.save(model, path)
    data = path.read_bytes()
    for trial in range(400):
        damaged, place = bytearray(data), rng.integers(len(data))
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged if trial % 4 else data[:place])
        with pytest.raises(ModelFileError):
            torchtt.load(path)


def rewritten(path, change_content=lambda content: None, **metadata):
    with safetensors.safe_open(path, "pt") as file:
        tensors, content = safetensors.torch.load_file(path), json.loads(file.metadata()["content"])
    change_content(content["model"]["components"])
    text = json.dumps(content)
    fields = {"format": "torchtt", "version": "1", "content": text, "sha256": storage._checksum(text, tensors)}
    safetensors.torch.save_file(tensors, path.with_suffix(".changed"), fields | metadata)
    return path.with_suffix(".changed")


@pytest.mark.parametrize(
    "change",
    [
        lambda parts: parts.pop(),
        lambda parts: parts[0]["weights"].reverse(),
        lambda parts: parts[0]["children"][-1].append(0),
        lambda parts: parts[0]["bases"][0].update(degree=9),
        lambda parts: parts[0]["bases"][0].update(family="os.system"),
        lambda parts: parts[0].update(nonnegative=True),
        lambda parts: parts[1]["columns"][0].pop(),
        lambda parts: parts[1].pop("bases"),
    ],
)
def test_inconsistent_files_are_refused(tmp_path, change):
    torchtt.save(every_feature(), tmp_path / "model")
    with pytest.raises(ModelFileError, match="inconsistent"):
        torchtt.load(rewritten(tmp_path / "model", change))


def test_foreign_and_newer_files(tmp_path):
    torchtt.save(every_feature(), tmp_path / "model")
    with pytest.raises(ModelFileError, match="upgrade"):
        torchtt.load(rewritten(tmp_path / "model", version=str(storage.FORMAT_VERSION + 1)))
    with pytest.raises(ModelFileError, match="not a torchtt model"):
        torchtt.load(rewritten(tmp_path / "model", format="pt"))
    torch.save({}, tmp_path / "pickle")
    with pytest.raises(ModelFileError, match="not a torchtt model"):
        torchtt.load(tmp_path / "pickle")


def test_a_diverged_model_does_not_replace_a_good_file(tmp_path):
    model = every_feature()
    torchtt.save(model, tmp_path / "model")
    model.logits.data[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        torchtt.save(model, tmp_path / "model")
    close(torchtt.load(tmp_path / "model").weights, [1 / 3, 2 / 3])
