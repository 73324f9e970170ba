"""`DensityLayer` as a multi-label head, beside independent sigmoids and a classifier chain.

python -m experiments.labels DATA [--only PART ...]
"""

import copy
import math
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from experiments import common
from torchtt import DensityLayer
from torchtt.bases import Categorical

SETS = ("yeast", "scene", "enron", "bibtex")
BODY_FEATURES = 256
EPOCHS, BATCH, RATE, WEIGHT_DECAY = 40, 64, 0.001, 0.01
# The chain's links start at 0, and would not be learned in time without this factor.
LINK_GAIN = 10

Splits = dict[str, tuple[Tensor, Tensor]]
Table = Iterator[list[Any]]


def load(data: Path, name: str, seed: int) -> Splits:
    """The features and labels of "train", "valid" and "test". A sixth of the training file is held out."""
    arrays = np.load(Path(data) / "labels" / f"{name}.npz")
    features, labels, test_features, test_labels = (
        torch.tensor(arrays[key]).float() for key in ("X_train", "Y_train", "X_test", "Y_test")
    )
    if len(features.unique()) > 2:
        mean, deviation = features.mean(0), features.std(0).clamp_min(1e-6)
        features, test_features = (features - mean) / deviation, (test_features - mean) / deviation
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
    valid, train = order.tensor_split([len(labels) // 6])
    splits = {"train": (features[train], labels[train]), "valid": (features[valid], labels[valid])}
    return splits | {"test": (test_features, test_labels)}


def body(inputs: int) -> nn.Module:
    """The network under every head."""
    return nn.Sequential(nn.Linear(inputs, BODY_FEATURES), nn.ReLU(), nn.Dropout(0.5))


class Sigmoids(nn.Module):
    """Independent labels. Calling a head with features and labels gives each row's log-likelihood."""

    def __init__(self, labels: int) -> None:
        super().__init__()
        self.linear = nn.Linear(BODY_FEATURES, labels)

    def forward(self, features: Tensor, labels: Tensor) -> Tensor:
        return -binary_cross_entropy_with_logits(self.logits(features, labels), labels, reduction="none").sum(1)

    def logits(self, features: Tensor, labels: Tensor) -> Tensor:
        return self.linear(features)

    def decode(self, features: Tensor) -> Tensor:
        return (self.linear(features) > 0).float()


class Chain(Sigmoids):
    """Each label's logit also has a linear function of the labels before it (Read et al. 2009)."""

    def __init__(self, labels: int) -> None:
        super().__init__(labels)
        self.links = nn.Parameter(torch.zeros(labels, labels))

    def logits(self, features: Tensor, labels: Tensor) -> Tensor:
        return self.linear(features) + labels @ (LINK_GAIN * self.links.triu(1))

    def decode(self, features: Tensor) -> Tensor:
        """Greedily."""
        labels = features.new_zeros(len(features), len(self.links))
        for label in range(len(self.links)):
            labels[:, label] = self.logits(features, labels)[:, label] > 0
        return labels


class Tree(nn.Module):
    """The layer, adapted to some labels if it is given any."""

    def __init__(self, labels: int, rows: Tensor | None = None) -> None:
        super().__init__()
        self.layer = DensityLayer([Categorical(2)] * labels, BODY_FEATURES)
        if rows is not None:
            self.layer.adapt(rows)

    def forward(self, features: Tensor, labels: Tensor) -> Tensor:
        return self.layer(features).log_prob(labels)

    def decode(self, features: Tensor) -> Tensor:
        return self.layer(features).mode


def train(make_head: Callable[[], nn.Module], splits: Splits, seed: int) -> tuple[nn.ModuleList, float]:
    """The body and the head after the epoch that is best on the validation rows, and the median seconds of a step."""
    torch.manual_seed(seed)
    features, labels = splits["train"]
    model = nn.ModuleList([body(features.shape[1]), make_head()])
    optimiser = torch.optim.AdamW(model.parameters(), RATE, weight_decay=WEIGHT_DECAY)

    def step(batch: Tensor) -> None:
        optimiser.zero_grad()
        (-model[1](model[0](features[batch]), labels[batch]).mean()).backward()
        optimiser.step()

    best_loss, best_state, seconds = math.inf, model.state_dict(), []
    for _ in range(EPOCHS):
        model.train()
        seconds += [common.timed(step, batch)[1] for batch in torch.randperm(len(labels)).split(BATCH)]
        if (loss := loss_of(model.eval(), *splits["valid"])) < best_loss:
            best_loss, best_state = loss, copy.deepcopy(model.state_dict())
    model.load_state_dict(best_state)
    return model, statistics.median(seconds)


@torch.no_grad()
def loss_of(model: nn.ModuleList, features: Tensor, labels: Tensor) -> float:
    return -float(model[1](model[0](features), labels).mean())


@torch.no_grad()
def exact_match(model: nn.ModuleList, features: Tensor, labels: Tensor) -> float:
    return float((model[1].decode(model[0](features)) == labels).all(1).float().mean())


@torch.no_grad()
def check_of_the_mode(model: nn.ModuleList, features: Tensor) -> str:
    """For few labels, how often the search finds the enumerated mode. For many, its time over that of `log_prob`."""
    layer, contexts = model[1].layer, model[0](features[:1000])
    law = layer(contexts)
    found, seconds = common.timed(law.find_mode, most_enumerated=0)
    if layer.features > 16:
        return f"{seconds / common.median_seconds(lambda: layer(contexts).log_prob(found)):.0f} × log_prob"
    highest = torch.stack([(own := layer(context)).log_prob(own.enumerate_support()).max() for context in contexts])
    return f"{(law.log_prob(found) > highest - 1e-4).float().mean():.1%} of rows"


def heads(data: Path, seed: int, names: list[str]) -> Table:
    for name in names:
        splits = load(data, name, seed)
        labels = splits["train"][1]
        count = labels.shape[1]
        kinds = {
            "sigmoids": lambda count=count: Sigmoids(count),
            "chain": lambda count=count: Chain(count),
            "layer": lambda count=count: Tree(count),
            "layer, adapted": lambda count=count, labels=labels: Tree(count, labels),
        }
        for kind, make_head in kinds.items():
            model, seconds = train(make_head, splits, seed)
            check = check_of_the_mode(model, splits["test"][0]) if isinstance(model[1], Tree) else ""
            scores = (f"{score(model, *splits['test']):.3f}" for score in (loss_of, exact_match))
            yield [f"{name}, {count}", kind, *scores, f"{1000 * seconds:.1f}", check]


def main() -> None:
    options = common.arguments(__doc__, SETS, data=True)
    header = ["data, labels", "head", "loss", "exact match", "step, ms", "the search for the mode"]
    common.print_table(header, heads(options.data, options.seed, options.only))


if __name__ == "__main__":
    main()
