"""`DensityLayer` as a head beside zuko's flow and mixture, and by `update` beside the Mahalanobis distance.

python -m experiments.layer DATA [--only PART ...]
"""

import copy
import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.covariance import LedoitWolf
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from experiments import common, datasets, wide
from torchtt import DensityLayer

# The first two are the usual tasks. The others are further choices of target columns.
TASKS = [
    ("housing", [0, 1, 8]),
    ("MAGIC", [0, 1, 2, 3, 4]),
    ("housing", [8]),
    ("housing", [3, 4, 5, 6]),
    ("housing", [2, 7]),
    ("MAGIC", [5, 6, 7, 8, 9]),
    ("MAGIC", [2, 8]),
    ("MAGIC", [0, 1, 3, 4, 5, 6, 7, 9]),
]
EPOCHS, BATCH, RATE = 20, 256, 0.003
EPOCHS_BEFORE_ADAPTING = 5
BODY_FEATURES = 64
BATCH_SIZES = (256, 512)

Table = Iterator[list[Any]]
Pairs = dict[str, tuple[Tensor, Tensor]]


def spline_flow(features: int, context: int, hidden: int = 64) -> nn.Module:
    """The usual peer."""
    import zuko

    return zuko.flows.NSF(features, context, transforms=3, hidden_features=(hidden, hidden))


def gaussian_mixture(features: int, context: int) -> nn.Module:
    """The nearest rival, with as many components as the layer starts from."""
    import zuko

    components = DensityLayer(features, context, seed=0).components
    return zuko.mixtures.GMM(features, context, components, **({"hidden_features": (64, 64, 64)} if context else {}))


class Regressor(nn.Module):
    """A head that is built as ``kind(targets, context)``, perhaps above a small body."""

    def __init__(self, kind: Callable[[int, int], nn.Module], inputs: int, targets: int, has_body: bool) -> None:
        super().__init__()
        self.body: nn.Module = nn.Identity()
        if inputs and has_body:
            self.body = nn.Sequential(nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, BODY_FEATURES), nn.ReLU())
        self.head = kind(targets, BODY_FEATURES if inputs and has_body else inputs)

    def contexts(self, inputs: Tensor) -> Tensor | None:
        return self.body(inputs) if inputs.shape[1] else None

    def forward(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return self.head(self.contexts(inputs)).log_prob(targets).mean()


def trained_score(
    kind: Callable[[int, int], nn.Module],
    rows: Pairs,
    seed: int,
    adapts: bool = False,
    has_body: bool = True,
    by_update: bool = False,
) -> float:
    """The mean test log-likelihood after the epoch that is best on the validation rows.

    A layer adapts before its first epoch, or after the fifth if it has a context. Only later epochs can then be chosen.
    """
    torch.manual_seed(seed)
    inputs, targets = rows["train"]
    model = Regressor(kind, inputs.shape[1], targets.shape[1], has_body)
    # zuko's mixture learns badly from its random start. Its k-means start fails on a single target.
    if hasattr(model.head, "initialize") and targets.shape[1] > 1:
        model.head.initialize(targets, "kmeans")
    optimiser = torch.optim.Adam(model.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS * math.ceil(len(inputs) / BATCH))
    best_score, best_state = -math.inf, model.state_dict()
    for epoch in range(EPOCHS):
        if adapts and epoch == (EPOCHS_BEFORE_ADAPTING if inputs.shape[1] else 0):
            with torch.no_grad():
                model.head.adapt(targets, model.contexts(inputs), optimizer=optimiser, seed=seed)
            best_score = -math.inf
        for batch in torch.randperm(len(inputs)).split(BATCH):
            if by_update:
                model.head.update(targets[batch])
                continue
            optimiser.zero_grad()
            (-model(inputs[batch], targets[batch])).backward()
            optimiser.step()
            schedule.step()
        with torch.no_grad():
            score = float(model(*rows["valid"]))
        if score > best_score:
            best_score, best_state = score, copy.deepcopy(model.state_dict())
    model.load_state_dict(best_state)
    with torch.no_grad():
        return float(model(*rows["test"]))


def scored(*args: Any, **kwargs: Any) -> str:
    """The result of `trained_score`, with its seconds."""
    score, seconds = common.timed(trained_score, *args, **kwargs)
    return f"{score:.3f}, {seconds:.0f} s"


def as_pairs(splits: dict[str, np.ndarray], targets: list[int]) -> Pairs:
    """Each split's inputs and targets."""
    tensors = {name: torch.tensor(values, dtype=torch.float32) for name, values in splits.items()}
    others = [column for column in range(splits["train"].shape[1]) if column not in targets]
    return {name: (values[:, others], values[:, targets]) for name, values in tensors.items()}


def beside_the_peers(rows: Pairs, seed: int) -> list[str]:
    """The layer without and with `adapt`, the flow, and the mixture."""
    layer = partial(DensityLayer, seed=seed)
    own = [scored(layer, rows, seed), scored(layer, rows, seed, adapts=True)]
    return [*own, scored(spline_flow, rows, seed), scored(gaussian_mixture, rows, seed)]


def heads(data: Path, seed: int, tasks: list[tuple[str, list[int]]]) -> Table:
    for name, targets in tasks:
        yield [name, targets, *beside_the_peers(as_pairs(datasets.normal_scores(data, name, seed), targets), seed)]


def free(data: Path, seed: int) -> Table:
    """All columns, without a context."""
    for name in ("housing", "MAGIC"):
        splits = datasets.normal_scores(data, name, seed)
        yield [name, "all", *beside_the_peers(as_pairs(splits, list(range(splits["train"].shape[1]))), seed)]


def many_targets(data: Path, seed: int) -> Table:
    """The lower half of an image patch given the upper half, times 10 so that it spans the range of the splines."""
    splits = {name: 10 * values for name, values in wide.patches(data, 8000, seed).items()}
    splits = {name: values[:8000] if name == "train" else values[:2000] for name, values in splits.items()}
    yield ["patches", "32 to 62", *beside_the_peers(as_pairs(splits, list(range(32, 63))), seed)]


def step_seconds(step: Callable[[Tensor], Any], batches: Tensor) -> float:
    """The median time of a step, after a few that warm up."""
    return statistics.median([common.timed(step, batch)[1] for batch in batches][3:])


def sizes(seed: int) -> Table:
    """Parameters, a training step and a draw for each of 256 contexts, at 256 targets."""
    torch.manual_seed(seed)
    contexts, batches = torch.randn(BATCH, BODY_FEATURES), torch.randn(8, BATCH, 256)
    for name, kind in (("DensityLayer", DensityLayer), ("NSF", spline_flow)):
        head = kind(256, BODY_FEATURES)
        step = step_seconds(lambda x, head=head: head(contexts).log_prob(x).mean().backward(), batches)
        _, draw = common.timed(head(contexts).sample)
        count = sum(parameter.numel() for parameter in head.parameters())
        yield [name, f"{count:,}", f"{1000 * step:.0f}", f"{1000 * draw:.0f}"]


def one_pass(layer: DensityLayer, rows: Tensor, batch_size: int) -> None:
    for batch in torch.randperm(len(rows)).split(batch_size):
        layer.update(rows[batch])


@torch.no_grad()
def patches(data: Path, seed: int, passes: int) -> Table:
    splits = {name: torch.tensor(values).float() for name, values in wide.patches(data, 100_000, seed).items()}
    for batch_size in BATCH_SIZES:
        torch.manual_seed(seed)
        layer, seconds, scores = DensityLayer(63, seed=seed), 0.0, []
        for number in range(1, passes + 1):
            seconds += common.timed(one_pass, layer, splits["train"], batch_size)[1]
            if number in (1, passes):
                scores.append(f"{layer().log_prob(splits['test']).mean():.2f}")
        yield [batch_size, *scores, f"{seconds / passes:.1f}"]


@torch.no_grad()
def features(data: Path, seed: int) -> Table:
    """Train on half of the normal rows, at most 3,000; test on at most 3,000 others and 1,000 anomalies."""
    all_scores = []
    for path in sorted((data / "features").glob("*.npz")):
        arrays, rng = np.load(path), np.random.default_rng(seed)
        normal, anomalies = (rng.permutation(arrays["X"][arrays["y"] == label]) for label in (0, 1))
        count = min(3000, len(normal) // 2)
        train, others, anomalies = normal[:count], normal[count : count + 3000], anomalies[:1000]
        test = np.concatenate([others, anomalies])
        is_anomaly = np.arange(len(test)) >= len(others)
        scores = []
        for batch_size in BATCH_SIZES:
            torch.manual_seed(seed)
            layer = DensityLayer(train.shape[1], seed=seed)
            for _ in range(5):
                one_pass(layer, torch.tensor(train), batch_size)
            scores.append(roc_auc_score(is_anomaly, -layer().log_prob(test)))
        scores.append(roc_auc_score(is_anomaly, LedoitWolf().fit(train).mahalanobis(test)))
        all_scores.append(scores)
        yield [path.stem, *(f"{score:.3f}" for score in scores)]
    yield ["mean", *(f"{score:.3f}" for score in np.mean(all_scores, 0))]


def cost(data: Path, seed: int) -> Table:
    """An update, and a forward and backward pass, on real features."""
    rows = torch.tensor(np.load(data / "features" / "CIFAR10_0.npz")["X"]).float()
    for batch_size in BATCH_SIZES:
        torch.manual_seed(seed)
        layer = DensityLayer(rows.shape[1])
        batches = rows[torch.randint(len(rows), (15, batch_size))]
        update = step_seconds(layer.update, batches)
        passes = step_seconds(lambda x, layer=layer: layer().log_prob(x).mean().backward(), batches)
        yield [batch_size, f"{1000 * update:.0f}", f"{1000 * passes:.0f}", f"{update / passes:.2f}"]


def main() -> None:
    parts = ["heads", "other-heads", "free", "many-targets", "sizes", "patches", "features", "cost"]
    options = common.arguments(__doc__, parts, data=True, passes=10)
    data, seed = options.data, options.seed
    compared = ["data", "targets", "layer", "layer, adapted", "NSF", "GMM"]
    tables = {
        "heads": (compared, heads(data, seed, TASKS[:2])),
        "other-heads": (compared, heads(data, seed, TASKS[2:])),
        "free": (compared, free(data, seed)),
        "many-targets": (compared, many_targets(data, seed)),
        "sizes": (["head", "parameters", "step, ms", "draw, ms"], sizes(seed)),
        "patches": (["batch", "1 pass", "all passes", "s a pass"], patches(data, seed, options.passes)),
        "features": (["data", "batches of 256", "batches of 512", "Mahalanobis"], features(data, seed)),
        "cost": (["batch", "update, ms", "forward and backward, ms", "ratio"], cost(data, seed)),
    }
    for part in options.only:
        common.print_table(*tables[part])


if __name__ == "__main__":
    main()
