"""Putting off a stop that would leave a search or a mixture unfinished.

``val_risk`` keeps an ``EarlyStopping`` waiting through those steps, unless its ``min_delta`` hides their small gains.
The callback is never changed. Its request to the trainer is declined, and any other request stands.
"""

from __future__ import annotations

from typing import Any


class Deferral:
    """Follows one epoch from the end of its step, after which the learner may start a new network."""

    def __init__(self, trainer: Any) -> None:
        self.trainer = trainer
        self.min_epochs = trainer.fit_loop.min_epochs
        self.is_overruled = trainer.should_stop
        """Whether something else, such as the time limit, has asked for a stop."""

    def decline(self) -> None:
        """Withdraw a stop that a callback has asked for because its patience ran out."""
        if not self.is_overruled and self._runs_out_within(0):
            self.trainer.should_stop = False

    def before_last_check(self) -> None:
        """No hook follows the callbacks' check at the end of an epoch, so have the trainer begin one more."""
        self.is_overruled = self.trainer.should_stop
        if not self.is_overruled and self._runs_out_within(1):
            self.trainer.fit_loop.min_epochs = max(self.min_epochs or 0, self.trainer.current_epoch + 2)

    def end(self) -> None:
        self.trainer.fit_loop.min_epochs = self.min_epochs
        self.decline()

    def _runs_out_within(self, checks: int) -> bool:
        stoppers = self.trainer.early_stopping_callbacks
        return any(stopper.wait_count + checks >= stopper.patience for stopper in stoppers)
