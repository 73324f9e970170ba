"""The ranks and trees that fit_likelihood finds: on chains of many states, independent groups and image codes."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

import torchtt
from experiments.common import arguments, print_table, timed
from experiments.likelihood import fit
from experiments.paper import only_runs
from torchtt import problems

ROWS_A_TRANSITION = 20
TEST_ROWS = 20_000
CHAINS = [
    ([200] * 8, 4),
    ([1000] * 8, 4),
    ([1000, 30, 400, 5, 1000, 120, 3, 600], 3),
    ([300, 1000, 50, 700, 200, 20], 10),
    ([40] * 8, 40),
]
"""The numbers of states along each chain, and the successors of each state."""
PSEUDO_COUNTS = [1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0]
CODES, GRID, CELL = 256, 4, 4
"""A patch is a GRID × GRID array of cells of CELL × CELL pixels, and each cell becomes one of CODES codes."""
PATCHES = {"train": 100_000, "valid": 10_000, "test": 20_000}


class Chain(NamedTuple):
    """A Markov chain whose first state is uniform. Column j of its rows is variable ``labels[j]`` of the chain."""

    steps: list[np.ndarray]
    labels: np.ndarray

    @classmethod
    def random(cls, sizes: Sequence[int], successors: int, rng: np.random.Generator) -> "Chain":
        """Each state leads to a few random states, with probabilities drawn evenly from the simplex."""
        steps = []
        for size, next_size in zip(sizes, sizes[1:], strict=False):
            count, step = min(successors, next_size), np.zeros((size, next_size))
            for row in step:
                row[rng.choice(next_size, count, replace=False)] = rng.dirichlet(np.ones(count))
            steps.append(step)
        return cls(steps, rng.permutation(len(sizes)))

    def sample(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Rows, and their mean log-likelihood."""
        states, score = [rng.integers(len(self.steps[0]), size=n)], -np.log(len(self.steps[0]))
        for step in self.steps:
            # Each row of the table sums to 1, so one running sum serves all states.
            cells = np.searchsorted(step.cumsum(), states[-1] + rng.random(n))
            score += np.log(step.flat[cells]).mean()
            states.append(cells % step.shape[1])
        return np.stack(states, 1)[:, self.labels], score


def chow_liu(train: np.ndarray, valid: np.ndarray, test: np.ndarray) -> float:
    """The test log-likelihood of the Chow-Liu tree of counts. Each table gets the pseudo-count best on ``valid``."""
    sizes, d = np.max([part.max(0) for part in (train, valid, test)], 0) + 1, train.shape[1]

    def counts(parent: int, child: int) -> np.ndarray:
        cells = train[:, parent] * sizes[child] + train[:, child]
        return np.bincount(cells, minlength=sizes[parent] * sizes[child]).reshape(sizes[parent], -1)

    def entropy(table: np.ndarray) -> float:
        shares = table[table > 0] / len(train)
        return -shares @ np.log(shares)

    information = np.zeros((d, d))
    for first, second in zip(*np.triu_indices(d, 1), strict=True):
        table = counts(first, second)
        information[first, second] = entropy(table.sum(0)) + entropy(table.sum(1)) - entropy(table)
    order, parents = breadth_first_order(minimum_spanning_tree(-information), 0, directed=False)

    def score(child: int, added: float, rows: np.ndarray) -> float:
        if parents[child] < 0:
            table, given = counts(child, child).sum(0, keepdims=True) + added, 0
        else:
            table, given = counts(parents[child], child) + added, rows[:, parents[child]]
        return np.log(table / table.sum(1, keepdims=True))[given, rows[:, child]].mean()

    return sum(score(child, max(PSEUDO_COUNTS, key=lambda added: score(child, added, valid)), test) for child in order)


@torch.no_grad()
def chains(seed: int) -> Iterator[list[Any]]:
    """The Chow-Liu tree gets further rows on which to choose its smoothing."""
    for sizes, successors in CHAINS:
        rng = np.random.default_rng(seed)
        chain = Chain.random(sizes, successors, rng)
        n = ROWS_A_TRANSITION * max(np.count_nonzero(step) for step in chain.steps)
        (train, _), (valid, _), (test, truth) = (chain.sample(count, rng) for count in (n, TEST_ROWS, TEST_ROWS))
        bases = [torchtt.bases.Categorical(sizes[label]) for label in chain.labels]
        model, seconds = timed(torchtt.fit_likelihood, train, bases, seed=seed, progress=False)
        scores = [f"{score:.3f}" for score in (truth, model.log_prob(test).mean(), chow_liu(train, valid, test))]
        yield [" ".join(map(str, sizes)), successors, f"{n:,}", *scores, f"{model.complexity:,}", f"{seconds:.1f}"]


def trees(seed: int, trials: int = 10, n: int = 10**5) -> Iterator[list[Any]]:
    """The paper's chain and its two independent groups, with shuffled variables."""
    right, ratios = 0, []
    for trial in range(seed, seed + trials):
        problem = problems.make("markov", trial)
        x = problem.sample(n, trial)
        model = torchtt.fit_likelihood(x, seed=trial, progress=False)
        right += only_runs([sorted(problem.labels[column] for column in node) for node in model.tree.nodes])
        ratios.append(model.complexity / torchtt.fit_l2(x, seed=trial, progress=False).complexity)
    yield ["markov: right trees", f"{right} of {trials}"]
    yield ["markov: values over those of fit_l2", f"{np.mean(ratios):.2f} [{min(ratios):.2f}, {max(ratios):.2f}]"]
    separate = 0
    for trial in range(seed, seed + trials):
        problem = problems.make("groups", trial)
        ranks = torchtt.fit_likelihood(problem.sample(n // 10, trial), seed=trial, progress=False).ranks
        groups = [frozenset(map(problem.labels.index, group)) for group in ((1, 4), (0, 2, 3, 5))]
        separate += all(ranks.get(group) == 1 for group in groups)
    yield ["groups: subtrees that meet at rank 1", f"{separate} of {trials}"]


def patch_codes(folder: Path, seed: int) -> dict[str, np.ndarray]:
    """Random grey patches as grids of k-means codes, in shuffled columns. Test patches come from the test images."""
    from PIL import Image
    from sklearn.cluster import KMeans

    rng, side = np.random.default_rng(seed), GRID * CELL

    def cells(split: str, count: int) -> np.ndarray:
        paths, patches = sorted((folder / "images" / split).glob("*.jpg")), []
        for path in paths:
            image = np.asarray(Image.open(path).convert("L"), dtype=np.float32)
            windows = np.lib.stride_tricks.sliding_window_view(image, (side, side))
            patches.append(windows[tuple(rng.integers(size, size=count // len(paths)) for size in windows.shape[:2])])
        grids = rng.permutation(np.concatenate(patches)).reshape(-1, GRID, CELL, GRID, CELL)
        return grids.swapaxes(2, 3).reshape(-1, CELL * CELL)

    pixels = {split: cells("test" if split == "test" else "train", count) for split, count in PATCHES.items()}
    codebook = KMeans(CODES, n_init=1, max_iter=30, random_state=seed).fit(pixels["train"][:50_000])
    columns = rng.permutation(GRID * GRID)
    return {split: codebook.predict(part).reshape(-1, GRID * GRID)[:, columns] for split, part in pixels.items()}


def codes(folder: Path, seed: int) -> Iterator[list[Any]]:
    splits = patch_codes(folder, seed)
    score, seconds = timed(chow_liu, splits["train"], splits["valid"], splits["test"])
    yield ["Chow-Liu tree of counts", f"{score:.2f}", "", "", f"{seconds:.0f}"]
    score, seconds, values, rank = fit(splits, seed=seed)
    yield ["torchtt", f"{score:.2f}", rank, f"{values:,}", f"{seconds:.0f}"]


if __name__ == "__main__":
    options = arguments(__doc__, ["chains", "trees", "codes"], data=True)
    tables = {
        "chains": (
            ["states", "successors", "rows", "truth", "torchtt", "Chow-Liu", "values", "seconds"],
            chains(options.seed),
        ),
        "trees": (["problem", "result"], trees(options.seed)),
        "codes": (
            ["model", "test log-likelihood", "largest rank", "values", "seconds"],
            codes(options.data, options.seed),
        ),
    }
    for part in options.only:
        print_table(*tables[part])
