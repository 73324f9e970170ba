"""cirkit: a Chow-Liu region graph with 32 units and CP layers; Adam at 0.05, batches of 256, patience 3."""

import copy
import time
from typing import Any

import numpy as np
import torch
from cirkit.backend.torch import semiring
from cirkit.pipeline import PipelineContext
from cirkit.templates.data_modalities import image_data, tabular_data

# The Chow-Liu tree of an image is found from this many rows, at this many grey levels.
TREE_ROWS, TREE_LEVELS = 10_000, 8


def fit(train: np.ndarray, valid: np.ndarray, test: np.ndarray, seed: int) -> dict[str, Any]:
    torch.manual_seed(seed)
    training, held_out, testing = (torch.from_numpy(rows).long() for rows in (train, valid, test))
    start = time.perf_counter()
    symbolic = tabular_data(
        "chow-liu-tree",
        data=training,
        input_layers={"name": "categorical", "args": {"num_categories": 2}},
        num_input_units=32,
        sum_product_layer="cp",
        num_sum_units=32,
    )
    circuit = PipelineContext(backend="torch", semiring="lse-sum", fold=True, optimize=True).compile(symbolic)

    @torch.no_grad()
    def score(rows: torch.Tensor, batch: int = 256) -> float:
        return float(torch.cat([circuit(part) for part in rows.split(batch)]).mean())

    optimiser, best, stale, state = torch.optim.Adam(circuit.parameters(), 0.05), -np.inf, 0, {}
    while stale < 3:
        for rows in torch.randperm(len(training)).split(256):
            optimiser.zero_grad()
            (-circuit(training[rows]).mean()).backward()
            optimiser.step()
        stale += 1
        if (current := score(held_out)) > best:
            best, stale, state = current, 0, copy.deepcopy(circuit.state_dict())
    circuit.load_state_dict(state)
    seconds, timings = time.perf_counter() - start, []
    for batch in (256, 1024, 4096):
        start = time.perf_counter()
        score(training, batch)
        timings.append(time.perf_counter() - start)
    return {"log_likelihood": score(testing), "seconds": seconds, "rows_a_second": len(training) / min(timings)}


def fit_images(
    train: np.ndarray, valid: np.ndarray, test: np.ndarray, graph: str, seconds: float, seed: int
) -> dict[str, Any]:
    """cirkit's own recipe for images, with categorical leaves under a region graph, for so many CPU seconds."""
    # cirkit 0.3.1 clamps the log of a product at -708, which is far above an image's log-likelihood.
    semiring.LOG_CLAMP_MIN = -1e30
    torch.manual_seed(seed)
    training, testing = torch.from_numpy(train), torch.from_numpy(test)
    start = time.process_time()
    symbolic = image_data(
        (1, 28, 28),
        region_graph=str(graph),
        **(
            {"data": training[:TREE_ROWS], "num_bins": TREE_LEVELS, "mi_chunk_size": 100}
            if graph == "chow-liu-tree"
            else {}
        ),
        input_layer="categorical",
        num_input_units=32,
        sum_product_layer="cp",
        num_sum_units=32,
    )
    circuit = PipelineContext(backend="torch", semiring="lse-sum", fold=True, optimize=True).compile(symbolic)
    optimiser, seen = torch.optim.Adam(circuit.parameters(), 0.05), 0
    while time.process_time() - start < seconds:
        optimiser.zero_grad()
        (-circuit(training[torch.randint(len(training), (256,))].long()).mean()).backward()
        optimiser.step()
        seen += 256
    seconds = time.process_time() - start
    with torch.no_grad():
        log_likelihood = float(torch.cat([circuit(part.long()) for part in testing.split(256)]).mean())
    return {"log_likelihood": log_likelihood, "seconds": seconds, "rows": seen}
