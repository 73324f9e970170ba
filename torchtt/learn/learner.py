"""What both learners share: their inputs, their steps, and a state that can be saved."""

from __future__ import annotations

import dataclasses
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch

from torchtt.bases import Basis
from torchtt.bases.base import whole_number
from torchtt.density import Density
from torchtt.learn.data import Data, read_validation
from torchtt.learn.group import Group
from torchtt.learn.rows import Rows
from torchtt.learn.source import Source
from torchtt.tree import DimensionTree, Ranks, as_tree

STATE_VERSION = 1


@dataclass(frozen=True)
class Record:
    """One step of a fit. A risk is the L2 risk or the negative mean log-likelihood; lower is better."""

    step: int
    stage: str
    train_risk: float
    validation_risk: float | None
    """None where no rows are held out, as in the last steps, which train on all rows."""
    complexity: int
    tree: DimensionTree
    rank_list: tuple[int, ...]
    passes: int
    """How often the source has been read so far."""

    @property
    def ranks(self) -> dict[frozenset[int], int]:
        return dict(zip(self.tree.nodes, self.rank_list, strict=True))


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of both learners."""

    memory: int = 2**30
    """The budget in bytes for rows and their messages. Rows beyond it are streamed."""
    passes: int = 4
    """The passes over all rows that refine a fit whose rows exceed the budget."""
    distributed: bool | None = None
    """Whether each process of ``torch.distributed`` holds a shard; by default, whenever a group is running."""
    dtype: torch.dtype = torch.float64
    """The dtype of the model."""

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := sorted(set(options) - set(known)):
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}")
        return cls(**options)

    def __post_init__(self) -> None:
        self._require_counts(memory=1, passes=1)
        self._require_choice("dtype", torch.float32, torch.float64)

    def _require_counts(self, **least: int) -> None:
        for name, bound in least.items():
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), bound)

    def _require_choice(self, name: str, *choices: Any) -> None:
        if getattr(self, name) not in choices:
            raise ValueError(f"{name} must be one of {choices}, got {getattr(self, name)!r}")


class Learner(ABC):
    """Iterating advances the fit and yields a :class:`Record` a step; :meth:`model` is the best model so far.

    A step reads ``state``, which holds only plain values and tensors, and replaces it in one assignment. So an
    interrupted step changes nothing, and a learner given another's :meth:`state_dict` ends with the same result.
    """

    allows_nan: bool

    def __init__(
        self,
        x: Any,
        bases: Any,
        tree: Any,
        ranks: Ranks | None,
        weights: Any,
        validation: Any,
        seed: int,
        options: Options,
    ) -> None:
        if bases is not None and not (isinstance(bases, Sequence) and all(isinstance(b, Basis | None) for b in bases)):
            raise ValueError("bases must be a list of torchtt.bases objects, one a variable, such as [basis] * d")
        if isinstance(ranks, Mapping) and tree is None:
            raise ValueError("a mapping of ranks needs its tree; pass tree too, or one int as ranks")
        self.seed, self.group = whole_number("seed", seed, 0), Group(options.distributed)
        self.fixed_ranks = ranks if ranks is None or isinstance(ranks, Mapping) else whole_number("ranks", ranks, 1)
        source = Source(x, weights, bases, self.allows_nan)
        self.data = Data(source, self.group, options.memory, self._row_bytes, self.seed)
        self.fixed_tree = None if tree is None else as_tree(tree, self.data.d)
        checked_against = bases if self.allows_nan else None
        given = read_validation(validation, self.data, checked_against, self.allows_nan, options.memory)
        self.given_rows = None if given is None else given.sample.to(self.data.device)
        self._given_summary = None if given is None else given.summary
        self._share = None if validation is None or self.given_rows is not None else float(validation)
        settings = (self.data.summary, self._share, _text(bases), self.fixed_tree, _text(ranks), seed, _text(options))
        self._fingerprint = hashlib.sha256(repr((settings, self._given_summary, self.group.size)).encode()).hexdigest()
        self.state: dict[str, Any] = {"stage": "start", "history": []}

    @abstractmethod
    def _row_bytes(self, d: int) -> int:
        """The memory that a row in the working sample takes."""

    @abstractmethod
    def _advance(self, state: dict[str, Any]) -> tuple[float, float | None]:
        """Take one step on a shallow copy of the state; return the training and validation risks."""

    @abstractmethod
    def _current(self, state: dict[str, Any]) -> tuple[DimensionTree, Sequence[int], int]:
        """The tree, ranks and complexity of the model that the last step made."""

    @abstractmethod
    def _best(self) -> Density: ...

    def _bases(self, given: Sequence[Basis | None] | None) -> list[Basis | None]:
        """One a variable; None for a continuous variable whose basis the learner chooses."""
        bases = self.data.default_bases(self._given_summary) if given is None else list(given)
        self.data.use_bases(bases)
        return bases

    def _split(self, default_share: float, turn: int = 0) -> tuple[Rows, Rows | None]:
        if self.given_rows is not None:
            return self.data.sample, self.given_rows
        return self.data.split(default_share if self._share is None else self._share, turn)

    def _generator(self, *keys: Any) -> torch.Generator:
        """A generator that depends on the seed and the keys alone, so a resumed run draws the same numbers."""
        digest = hashlib.sha256(repr((self.seed, *keys)).encode()).digest()
        return torch.Generator().manual_seed(int.from_bytes(digest[:7]))

    @property
    def done(self) -> bool:
        return self.state["stage"] == "done"

    @property
    def restarts(self) -> bool:
        """Whether a step may start a new network, so that a risk which does not fall is no reason to stop."""
        return False

    @property
    def steps(self) -> int:
        return len(self.state["history"])

    def __iter__(self) -> Iterator[Record]:
        while not self.done:
            yield self.step()

    def step(self) -> Record:
        state, read_before = dict(self.state), self.data.source.passes
        with torch.no_grad():
            risks = self._advance(state)
            tree, ranks, complexity = self._current(state)
        passes = (self.state["history"][-1][-1] if self.steps else 1) + self.data.source.passes - read_before
        structure = (tree.children, tuple(ranks))
        # Equal structures share one object, which keeps long histories small.
        if self.steps and (earlier := self.state["history"][-1][5]) == structure:
            structure = earlier
        entry = (self.steps, self.state["stage"], *risks, complexity, structure, passes)
        self.state = state | {"history": [*self.state["history"], entry]}
        return _record(entry, tree)

    @property
    def history(self) -> tuple[Record, ...]:
        return records(self.state)

    def model(self) -> Density:
        if not self.steps:
            raise ValueError("the learner has no model before its first step; iterate over it")
        model = self._best()
        model.history = self.history
        return model

    def state_dict(self) -> dict[str, Any]:
        return self.state | {"version": STATE_VERSION, "fingerprint": self._fingerprint}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        if saved.get("version") != STATE_VERSION or saved.get("fingerprint") != self._fingerprint:
            raise ValueError(
                "the checkpoint comes from a fit with other rows, options or processes; "
                "resume with the same ones, or delete the checkpoint to start afresh"
            )
        self.state = _moved(dict(saved), self.data.device)


def records(state: Mapping[str, Any]) -> tuple[Record, ...]:
    """The history in a learner's state."""
    trees = {
        children: DimensionTree.from_children(children) for children in {entry[5][0] for entry in state["history"]}
    }
    return tuple(_record(entry, trees[entry[5][0]]) for entry in state["history"])


def _record(entry: Sequence[Any], tree: DimensionTree) -> Record:
    step, stage, train_risk, validation_risk, complexity, (_, ranks), passes = entry
    return Record(step, stage, train_risk, validation_risk, complexity, tree, ranks, passes)


def _text(value: Any) -> str:
    """A description that is the same in every run, unlike the repr of a function."""
    if dataclasses.is_dataclass(value):
        value = {name: part for name, part in vars(value).items() if not callable(part)}
    if isinstance(value, Mapping):
        return repr(
            sorted((sorted(key) if isinstance(key, frozenset) else [key], str(part)) for key, part in value.items())
        )
    return repr(value)


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _moved(part, device) for key, part in value.items()}
    if isinstance(value, list):
        return [_moved(part, device) for part in value]
    return value.to(device) if isinstance(value, torch.Tensor) else value
