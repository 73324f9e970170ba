"""A classifier that has learned where a table's draws differ from its real rows, and thins the draws there.

A tree of hidden states loses some faint ties between distant columns. The odds that a classifier gives for "real"
estimate the ratio of the true density to the model's. So choosing among draws in proportion to those odds moves them
towards the real rows. It only ever chooses, so every row keeps the relations and the conditions that it was drawn with.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq
from sklearn.ensemble import HistGradientBoostingClassifier

from torchtt.tabular.joint import seed_from

_DRAWS_FOR_A_ROW = 3
# With these, even a single row is chosen from a fair pool.
_SPARE_DRAWS = 24
# Few trees with large leaves cannot learn single training rows, which would draw the samples towards copies.
_MOST_TREES = 120
_LEAVES_IN_A_TREE = 15
_FEWEST_ROWS_IN_A_LEAF = 40
_LEARNING_RATE = 0.15
# The model's marginals are right, so a tree's first split gains nothing by itself and is a guess. A random share of the
# features varies the guesses, and several trees in a row may fail before one finds a tie.
_SHARE_OF_FEATURES = 0.4
_PATIENCE = 20
_HELD_OUT_SHARE = 0.2
# The critic must gain this many nats on each held-out row, and this many on all of them together. Otherwise the
# density's own draws are good enough, and stay exact.
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.004, 6.0
_LARGEST_VALUE = 1e300


@dataclass
class Tree:
    """A decision tree, as one entry for each node. The first node is the root.

    Attributes:
        features: The feature that a node tests, or -1 at a leaf.
        values: A row goes left if its feature is at most this. At a leaf, it is what the tree adds to the log-odds.
        gaps_go_left: Where a row goes that lacks the feature.
        left: The node's left child.
        right: Its right child.
    """

    features: list[int]
    values: list[float]
    gaps_go_left: list[bool]
    left: list[int]
    right: list[int]

    @classmethod
    def of(cls, nodes: np.ndarray, places: np.ndarray) -> Self:
        """From scikit-learn's records of the nodes, and the place of each feature that it was given."""
        is_leaf = nodes["is_leaf"].astype(bool)
        features = np.where(is_leaf, -1, places[nodes["feature_idx"]])
        # A test for gaps alone has an infinite threshold, which JSON cannot hold.
        values = np.where(is_leaf, nodes["value"], nodes["num_threshold"].clip(max=2 * _LARGEST_VALUE))
        gaps_go_left = nodes["missing_go_to_left"].astype(bool)
        return cls(*(part.tolist() for part in (features, values, gaps_go_left, nodes["left"], nodes["right"])))

    def outputs(self, features: np.ndarray) -> np.ndarray:
        """What the tree adds for each row, where the features have the shape (features, rows)."""
        outputs = np.empty(features.shape[1])
        waiting = [(0, np.arange(features.shape[1]))]
        while waiting:
            node, rows = waiting.pop()
            if self.features[node] < 0:
                outputs[rows] = self.values[node]
                continue
            tested = features[self.features[node], rows]
            goes_left = np.where(np.isnan(tested), self.gaps_go_left[node], tested <= self.values[node])
            waiting += [(self.left[node], rows[goes_left]), (self.right[node], rows[~goes_left])]
        return outputs


@dataclass
class Critic:
    """Boosted trees whose sum is the log of how much more common a row is among real rows than among draws.

    Attributes:
        trees: The trees.
        cap: Rows with a greater sum are all equally welcome, since a pool of draws holds only so many of them.
    """

    trees: list[Tree]
    cap: float = math.inf

    @classmethod
    def fit(
        cls, real: np.ndarray, drawn: np.ndarray, weights: np.ndarray | None, rng: np.random.Generator
    ) -> Self | None:
        """The critic of some draws, or None if it cannot tell them from real rows that it was not fitted to.

        Args:
            real: The features of training rows, of shape (n, features) and with NaN for gaps.
            drawn: The same for the density's draws.
            weights: One for each real row, if they count differently.
            rng: Chooses the held-out rows.
        """
        both = np.concatenate([real, drawn]).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        places = np.flatnonzero(np.fmin.reduce(both) < np.fmax.reduce(both))
        if not len(places):
            return None
        is_real = np.arange(len(both)) < len(real)
        counts = None if weights is None else np.concatenate([weights / weights.mean(), np.ones(len(drawn))])
        classifier = HistGradientBoostingClassifier(
            learning_rate=_LEARNING_RATE,
            max_iter=_MOST_TREES,
            max_leaf_nodes=_LEAVES_IN_A_TREE,
            min_samples_leaf=_FEWEST_ROWS_IN_A_LEAF,
            max_features=_SHARE_OF_FEATURES,
            early_stopping=True,
            n_iter_no_change=_PATIENCE,
            validation_fraction=_HELD_OUT_SHARE,
            random_state=seed_from(rng),
        ).fit(both[:, places], is_real, sample_weight=counts)

        # The first score is that of no tree.
        gains = classifier.validation_score_ - classifier.validation_score_[0]
        held_out_rows = _HELD_OUT_SHARE * (len(both) if counts is None else counts.sum() ** 2 / (counts @ counts))
        if gains.max() < max(_LEAST_GAIN, _LEAST_TOTAL_GAIN / held_out_rows):
            return None
        # scikit-learn can store its trees only by pickling, and opening a model file must run no code.
        critic = cls([Tree.of(tree.nodes, places) for (tree,) in classifier._predictors[: gains.argmax()]])
        critic.cap = _cap(critic.log_odds(drawn))
        return critic

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_stored`."""
        return cls([Tree(**tree) for tree in stored["trees"]], stored["cap"])

    def to_stored(self) -> dict[str, Any]:
        """The critic as JSON values."""
        return asdict(self)

    def log_odds(self, features: np.ndarray) -> np.ndarray:
        """For rows (n, features), the log-odds of being real, up to a constant."""
        by_feature = np.ascontiguousarray(features.T).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        return sum((tree.outputs(by_feature) for tree in self.trees), np.zeros(len(features)))

    @staticmethod
    def pool_size(n: int) -> int:
        """The number of draws among which to `choose` n rows."""
        return _DRAWS_FOR_A_ROW * n + _SPARE_DRAWS

    def choose(self, features: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """The numbers of n of some draws, in the order in which they were drawn. None is taken twice.

        This is rejection sampling whose bound is set so that exactly n rows pass, however odd their conditions are.
        """
        lateness = np.log1p(-rng.random(len(features))) - np.minimum(self.log_odds(features), self.cap)
        return np.sort(np.argsort(lateness)[:n])


def _cap(log_odds: np.ndarray) -> float:
    """The bound at which rejection sampling keeps one in `_DRAWS_FOR_A_ROW` of the draws with these log-odds."""

    def surplus(bound: float) -> float:
        return np.exp(np.minimum(log_odds - bound, 0)).mean() - 1 / _DRAWS_FOR_A_ROW

    return float(brentq(surplus, log_odds.min(), log_odds.max() + _DRAWS_FOR_A_ROW))
