"""Peers for tables: four density estimators on normal scores, and adversarial random forests."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

Score = Callable[[np.ndarray], float]


def _kernel_density(train: np.ndarray, valid: np.ndarray) -> Score:
    from sklearn.neighbors import KernelDensity

    fits = (KernelDensity(bandwidth=width).fit(train) for width in (0.1, 0.15, 0.2, 0.25, 0.3, 0.4))
    best = max(fits, key=lambda fit: fit.score(valid))
    return lambda rows: best.score(rows) / len(rows)


def _vine_copula(train: np.ndarray, valid: np.ndarray) -> Score:
    import pyvinecopulib as pv
    from scipy.stats import norm

    vine = pv.Vinecop.from_data(norm.cdf(train), controls=pv.FitControlsVinecop(family_set=[pv.BicopFamily.tll]))
    return lambda rows: vine.loglik(norm.cdf(rows)) / len(rows) + norm.logpdf(rows).sum(1).mean()


def _gaussian_mixture(train: np.ndarray, valid: np.ndarray) -> Score:
    from sklearn.mixture import GaussianMixture

    fits = (GaussianMixture(2**power, random_state=0).fit(train) for power in range(8))
    return max(fits, key=lambda fit: fit.score(valid)).score


def _spline_flow(train: np.ndarray, valid: np.ndarray) -> Score:
    import copy

    import torch
    import zuko

    torch.manual_seed(0)
    flow, rows = (zuko.flows.NSF(train.shape[1], transforms=4, hidden_features=(128, 128)), torch.tensor(train).float())
    optimiser = torch.optim.Adam(flow.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 25)

    @torch.no_grad()
    def score(points: np.ndarray) -> float:
        return float(flow().log_prob(torch.tensor(points).float()).mean())

    states = []
    for _ in range(25):
        for batch in torch.randperm(len(rows)).split(256):
            optimiser.zero_grad()
            (-flow().log_prob(rows[batch]).mean()).backward()
            optimiser.step()
        schedule.step()
        states.append((score(valid), copy.deepcopy(flow.state_dict())))
    flow.load_state_dict(max(states, key=lambda state: state[0])[1])
    return score


def densities(train: np.ndarray, valid: np.ndarray, test: np.ndarray) -> dict[str, Any]:
    """Each peer's mean test log-likelihood and seconds to fit."""
    peers = {
        "kernel density": _kernel_density,
        "vine copula": _vine_copula,
        "Gaussian mixture": _gaussian_mixture,
        "spline flow": _spline_flow,
    }
    results = {}
    for name, fit in peers.items():
        start = time.perf_counter()
        score = fit(train, valid)
        seconds = time.perf_counter() - start
        results[name] = np.array([score(test), seconds])
    return results


def forest_rows(train: np.ndarray, categorical: np.ndarray, n: int, seed: int) -> dict[str, Any]:
    """n rows from arfpy with its defaults. Categories travel as codes."""
    import pandas as pd
    from arfpy import arf

    np.random.seed(seed)
    frame = pd.DataFrame(
        {f"c{k}": pd.Categorical(column.astype(int)) if categorical[k] else column for k, column in enumerate(train.T)}
    )
    forest = arf.arf(frame, verbose=False)
    forest.forde()
    return {"rows": forest.forge(int(n)).astype(float).to_numpy()}
