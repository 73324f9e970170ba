"""What a `DensityModule` keeps of a fit in its ``state_dict``, and so in every checkpoint."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchtt.density import Density
from torchtt.density.storage import rebuild, rebuild_basis
from torchtt.learn.history import restored_history
from torchtt.learn.plain import from_plain, to_plain
from torchtt.network import TreeSearch
from torchtt.tree import DimensionTree


@dataclass(frozen=True)
class SavedFit:
    """A fit, finished or not."""

    method: str
    arguments: Mapping[str, Any]
    model: Density
    """The best model so far, with its history."""
    learner: Mapping[str, Any]
    """The learner's ``state_dict``."""
    val_risk: float
    """The figure that was logged last under that name."""

    def stored(self) -> dict[str, Any]:
        """Plain values and tensors only, so that a checkpoint loads without unpickling code."""
        arguments = {name: value for name, value in self.arguments.items() if name != "optimizer"}
        return {
            "method": self.method,
            "arguments": to_plain(arguments),
            "model": to_plain(self.model),
            "learner": self.learner,
            "val_risk": self.val_risk,
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> SavedFit:
        """Undo `stored`."""
        model = from_plain(stored["model"])
        model.history = restored_history(stored["learner"]["history"])
        return cls(stored["method"], from_plain(stored["arguments"]), model, stored["learner"], stored["val_risk"])

    @classmethod
    def of_version_1(cls, stored: Mapping[str, Any]) -> SavedFit:
        """Read the entry "torchtt", in which checkpoints held a learner's state of version 1."""
        model = rebuild(stored["model"])
        model.history = restored_history(stored["learner"]["history"])
        arguments = {name: _argument_of_version_1(name, value) for name, value in stored["arguments"].items()}
        held_out = [record.validation_risk for record in model.history if record.validation_risk is not None]
        lowest = min(held_out or [record.train_risk for record in model.history], default=math.inf)
        return cls(stored["method"], arguments, model, stored["learner"], lowest)


def _argument_of_version_1(name: str, plain: Any) -> Any:
    match name, plain:
        case _, None:
            return None
        case "bases", _:
            return [basis and rebuild_basis(basis) for basis in plain]
        case "tree", _:
            return DimensionTree.from_children(plain)
        case "ranks", list():
            return {frozenset(node): rank for node, rank in plain}
        case "start", _:
            return rebuild(plain)
        case "search", _:
            return TreeSearch(**plain)
    return plain
