"""Work stays on the device of its inputs. A tensor made on the default device instead has no values here, and fails."""

import numpy as np
import pytest
import torch

import torchtt
from tests.support import NAN, chain_rows, close
from torchtt import bases, fit_l2, fit_likelihood

REALS = np.random.default_rng(0).normal(size=(400, 4)).cumsum(1)
CHAIN = chain_rows(400, 4)[0]
BRIEF = {"max_steps": 2}


def series():
    return [
        bases.Legendre(-9, 9, 12),
        bases.Hermite(0, 1.5, 6),
        bases.Fourier(-9, 9, 4),
        bases.Wavelet(-9, 9, degree=1, levels=2),
    ]


MODELS = {
    "l2": lambda: fit_l2(REALS, series(), **BRIEF),
    "l2 of the paper": lambda: fit_l2(CHAIN, strategy="paper", weights=np.arange(400) % 3, **BRIEF),
    "l2 streamed": lambda: fit_l2(CHAIN, memory=150_000, **BRIEF),
    "blocks": lambda: fit_likelihood(np.where(np.eye(400, 4), NAN, REALS), components=2, **BRIEF),
    "em streamed": lambda: fit_likelihood(CHAIN, memory=200_000, **BRIEF),
    "gradient": lambda: fit_likelihood(REALS, method="gradient", ranks=3, **BRIEF),
    "chain": lambda: torchtt.models.markov_chain([0.5, 0.5], [[[0.9, 0.1], [0.2, 0.8]]] * 3),
}


def answers(make, path):
    torchtt.save(make(), path)
    model = torchtt.load(path)
    rows = model.sample(3, seed=0)
    found = [rows, model.log_prob(rows), model.cdf(rows), model.covariance(), model.quantile(rows, 1, [0.3])]
    found += [model.condition({0: rows[0, 0]}).mean(), model.rosenblatt(rows), model.l2_risk(rows)]
    return [*found, model.with_tree(model.tree).prob(rows), torchtt.LevelSets(model, 50).anomaly_score(rows)]


@pytest.mark.filterwarnings("ignore:.*L2")
@pytest.mark.parametrize("name", MODELS)
def test_fits_and_queries_ignore_the_default_device(name, tmp_path):
    if name == "gradient" and torch.__version__ < "2.13":
        pytest.skip("an older torch's Adam keeps its count of steps on the default device")
    with torch.device("meta"):
        found = answers(MODELS[name], tmp_path / "model")
    for actual, expected in zip(found, answers(MODELS[name], tmp_path / "model"), strict=True):
        close(actual, expected, 0)


def test_a_fresh_model_is_made_on_the_default_device():
    with torch.device("meta"):
        assert torchtt.TreeDensity.random([bases.Spline(0, 1)] * 2).device.type == "meta"
