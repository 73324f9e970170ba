"""Fashion-MNIST in bits for each pixel: the default fit, the speed of its EM pass, and cirkit at equal time."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchtt
from experiments.common import arguments, print_table, timed, use_threads, with_peak_memory
from experiments.datasets import fashion_mnist
from experiments.peers import run_peer
from torchtt.bases import Ordinal
from torchtt.learn import LikelihoodLearner
from torchtt.learn.likelihood.em import EM
from torchtt.learn.rows import Rows

PIXELS = 784
BASES = [Ordinal(256)] * PIXELS
EARLY_SECONDS = 180
PASS_RANK, PASS_ROWS, PRODUCT_SIDE = 64, 2048, 2048


def bits(log_likelihood: float) -> str:
    return f"{-log_likelihood / PIXELS / math.log(2):.3f}"


@torch.no_grad()
def described(model: torchtt.Density, test: np.ndarray, seconds: float) -> list[Any]:
    log_likelihood = torch.cat([model.log_prob(part) for part in np.array_split(test, 20)]).mean()
    return [bits(float(log_likelihood)), max(model.ranks.values()), f"{model.complexity:,}", f"{seconds:.0f}"]


def fit(folder: Path, seed: int, memory: int, save: str) -> list[list[Any]]:
    """The test bits of the last model within three minutes, and of the final one. Scoring them is not timed."""
    splits = fashion_mnist(folder)
    learner, seconds = timed(
        LikelihoodLearner, splits["train"], BASES, validation=splits["valid"], seed=seed, memory=memory
    )
    early = None
    while not learner.done:
        record, step_seconds = timed(learner.step)
        seconds += step_seconds
        print(
            f"{seconds:.0f} s: {record.stage}, rank {max(record.rank_list)}, {bits(-record.validation_risk)} bits",
            flush=True,
        )
        if seconds <= EARLY_SECONDS:
            early = learner.model(), seconds
    model = learner.model()
    if save:
        torchtt.save(model, save)
    return [described(each, splits["test"], at) for each, at in filter(None, [early, (model, seconds)])]


def cirkit(folder: Path, seed: int) -> Iterator[list[Any]]:
    for graph in ("quad-tree-2", "chow-liu-tree"):
        peer = run_peer("cirkit", "fit_images", graph=graph, seconds=EARLY_SECONDS, seed=seed, **fashion_mnist(folder))
        yield [graph, bits(peer["log_likelihood"]), f"{peer['seconds']:.0f}", f"{peer['rows']:,}"]


def best_seconds(function: Any, *args: Any) -> float:
    """Wall seconds, the least of five calls."""
    timings = []
    for _ in range(5):
        start = time.perf_counter()
        function(*args)
        timings.append(time.perf_counter() - start)
    return min(timings)


@torch.no_grad()
def passes(folder: Path, seed: int) -> Iterator[list[Any]]:
    """One batch through the fit's tree. Each row and entry of an inner core makes 6 useful operations."""
    x = fashion_mnist(folder)["train"][:PASS_ROWS]
    tree = LikelihoodLearner(x, BASES, ranks=2, seed=seed).step().tree
    model = torchtt.TreeDensity.random(BASES, tree, PASS_RANK, seed=seed, dtype=torch.float64)
    operations = 6 * PASS_ROWS * sum(math.prod(shape) for shape in model.network.shapes[PIXELS:])
    rows = Rows.unweighted(torch.from_numpy(x).T.double())
    em, pixels = EM(model, rows.x, torch.float32), rows.x.to(torch.uint8).contiguous()
    square = torch.randn(PRODUCT_SIDE, PRODUCT_SIDE)
    for threads in (1, 2):
        use_threads(threads)
        seconds = best_seconds(em.expect, pixels, rows.weights)
        rate, peak = operations / seconds, 2 * PRODUCT_SIDE**3 / best_seconds(torch.mm, square, square)
        yield [threads, f"{seconds:.2f}", f"{rate / 1e9:.1f}", f"{peak / 1e9:.1f}", f"{rate / peak:.0%}"]


def main() -> None:
    options = arguments(__doc__, ["fit", "pass", "cirkit"], data=True, memory=2**30, save="")
    if "fit" in options.only:
        rows, peak = with_peak_memory(fit, options.data, options.seed, options.memory, options.save)
        print_table(["test bits", "largest rank", "values", "seconds"], rows)
        print(f"\nThe process peaked at {peak:.2f} GiB.")
    if "cirkit" in options.only:
        print_table(["cirkit", "test bits", "seconds", "rows seen"], cirkit(options.data, options.seed))
    if "pass" in options.only:
        header = ["threads", "seconds", "useful GFLOP/s", "torch.mm", "share"]
        print_table(header, passes(options.data, options.seed))


if __name__ == "__main__":
    main()
