"""A classifier that has learned where a table's draws differ from its real rows, and thins the draws there.

A tree of hidden states loses some faint dependences between distant columns. The odds that a classifier gives for
"real" estimate the ratio of the true density to the model's. So choosing among draws in proportion to those odds moves
them towards the real rows. It only ever chooses, so every row keeps the relations and conditions it was drawn with.

References:
    Azadi, Olsson, Darrell, Goodfellow and Odena (2019), Discriminator rejection sampling.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logit
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.model_selection import train_test_split
from sklearn.tree import DecisionTreeRegressor

from torchtt.tabular.joint import seed_from

_DRAWS_FOR_A_ROW = 3
# With these, even a single row is chosen from a fair pool.
_SPARE_DRAWS = 24
# Few trees with large leaves cannot learn single training rows, which would draw the samples towards copies.
_MOST_TREES = 120
_LEAVES_IN_A_TREE = 15
_FEWEST_ROWS_IN_A_LEAF = 40
_LEARNING_RATE = 0.15
# The model's marginals are right, so a tree's first split is a guess, and several trees in a row may find nothing.
_PATIENCE = 20
_HELD_OUT_SHARE = 0.2
# A critic must gain this many standard errors on held-out rows. Otherwise the density's own draws stay exact.
_SIGNIFICANCE = 2.0
_BINS = 256
_ROUNDING = 1e-9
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
    def of(cls, fitted: DecisionTreeRegressor, edges: np.ndarray) -> Self:
        """From a tree of scikit-learn's on the numbers of bins, and the upper edges (features, bins) of those bins."""
        nodes = fitted.tree_
        is_leaf = nodes.children_left < 0
        features = np.where(is_leaf, -1, nodes.feature)
        bounds = edges[features, np.where(is_leaf, 0, nodes.threshold).astype(int)]
        values = np.where(is_leaf, _LEARNING_RATE * nodes.value.ravel(), bounds)
        parts = features, values, np.ones_like(is_leaf), nodes.children_left, nodes.children_right
        return cls(*(part.tolist() for part in parts))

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
            real: The features of training rows, of shape (n, features) and with NaN for missing cells.
            drawn: The same for the density's draws.
            weights: One for each real row, if they count differently.
            rng: Chooses the held-out rows.
        """
        bins, edges = _binned(np.concatenate([real, drawn]))
        is_real = np.arange(len(bins)) < len(real)
        counts = np.ones(len(bins))
        if weights is not None:
            counts[is_real] = weights / weights.mean()
        trees = _boosted_trees(bins, is_real, counts, seed_from(rng))
        if not trees:
            return None
        # scikit-learn can store its trees only by pickling, and opening a model file must run no code.
        critic = cls([Tree.of(tree, edges) for tree in trees])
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


def _binned(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's quantile bin, of shape (n, features), and the bins' upper edges. Bin 0 is for missing values.

    scikit-learn's trees take no NaN, and round to float32, which would not hold dates or large numbers.
    """
    below_all = -2 * _LARGEST_VALUE
    values = np.nan_to_num(features.clip(-_LARGEST_VALUE, _LARGEST_VALUE), nan=below_all)
    edges = np.quantile(values, np.linspace(0, 1, _BINS), axis=0, method="lower").T
    edges[:, 0] = below_all
    return np.column_stack([np.searchsorted(*pair) for pair in zip(edges, values.T, strict=True)]), edges


def _boosted_trees(x: np.ndarray, is_real: np.ndarray, counts: np.ndarray, seed: int) -> list[DecisionTreeRegressor]:
    """As many trees as lower the log-loss of held-out rows most; none if that gain may be chance.

    References:
        Friedman (2001), Greedy function approximation: a gradient boosting machine.
    """
    fitted, held_out = train_test_split(
        np.arange(len(x)), test_size=_HELD_OUT_SHARE, random_state=seed, stratify=is_real
    )
    classifier = GradientBoostingClassifier(
        learning_rate=_LEARNING_RATE,
        max_depth=None,
        max_leaf_nodes=_LEAVES_IN_A_TREE,
        min_samples_leaf=_FEWEST_ROWS_IN_A_LEAF,
        max_features="sqrt",
        warm_start=True,
        random_state=seed,
    )
    prior = logit(np.average(is_real[fitted], weights=counts[fitted]))
    signs = np.where(is_real[held_out], 1, -1)
    for count in range(_PATIENCE, _MOST_TREES + 1, _PATIENCE):
        classifier.set_params(n_estimators=count).fit(x[fitted], is_real[fitted], sample_weight=counts[fitted])
        log_odds = np.stack([stage.ravel() for stage in classifier.staged_decision_function(x[held_out])])
        gains = counts[held_out] * (log_expit(signs * log_odds) - log_expit(signs * prior))
        best = int(gains.mean(1).argmax())
        if best < count - _PATIENCE:
            break
    if gains[best].mean() <= _SIGNIFICANCE * gains[best].std() / math.sqrt(len(held_out)) + _ROUNDING:
        return []
    return list(classifier.estimators_[: best + 1, 0])


def _cap(log_odds: np.ndarray) -> float:
    """The bound at which rejection sampling keeps one in `_DRAWS_FOR_A_ROW` of the draws with these log-odds."""

    def surplus(bound: float) -> float:
        return np.exp(np.minimum(log_odds - bound, 0)).mean() - 1 / _DRAWS_FOR_A_ROW

    return float(brentq(surplus, log_odds.min(), log_odds.max() + _DRAWS_FOR_A_ROW))
