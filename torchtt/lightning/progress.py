"""Telling ``EarlyStopping`` and ``ModelCheckpoint`` of progress that ``val_risk`` cannot show.

They take "lower" to mean "keep this model and go on". Some steps of a fit deserve that at an equal ``val_risk``: those
of a new network, those that train on the held-out rows, and the last.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch

from torchtt.learn import Learner


def is_unseen_progress(learner: Learner, restarted: bool) -> bool:
    """Whether the last step supersedes those before it, whatever its held-out risk.

    Args:
        learner: The learner that took the step.
        restarted: Whether the step may have started a new network.
    """
    is_unscored = learner.history[-1].validation_risk is None and holds_out_rows(learner)
    return is_unscored or restarted or learner.restarts or learner.done or learner.stage == "stream"


def holds_out_rows(learner: Learner) -> bool:
    """Whether any step of this fit was scored on held-out rows."""
    return any(record.validation_risk is not None for record in learner.history[learner.state.inherited_steps :])


def renew_patience(trainer: Any) -> None:
    """Have each ``EarlyStopping`` count from this step. Its thresholds, and all other stops, still hold."""
    for stopper in trainer.early_stopping_callbacks:
        # It adds this step before it compares the count with its patience, which may be 0.
        stopper.wait_count = min(-1, stopper.patience - 2)


def retire_equal_checkpoint(trainer: Any, val_risk: float) -> None:
    """Have each full ``ModelCheckpoint`` give up a file of the same ``val_risk`` when it next saves."""
    for callback in _ranking_by_val_risk(trainer):
        worst = callback.kth_best_model_path
        if worst in callback.best_k_models and callback.best_k_models[worst] == val_risk:
            callback.best_k_models[worst] = torch.full_like(callback.best_k_models[worst], math.inf)


def prefer_latest_checkpoint(trainer: Any) -> None:
    """Of the files with the lowest ``val_risk``, call the latest the best. A ``ModelCheckpoint`` takes the first."""
    for callback in _ranking_by_val_risk(trainer):
        if callback.best_k_models:
            callback.best_model_path = min(reversed(callback.best_k_models), key=callback.best_k_models.get)


def _ranking_by_val_risk(trainer: Any) -> list[Any]:
    return [
        callback
        for callback in trainer.checkpoint_callbacks
        if hasattr(callback, "best_k_models") and (callback.monitor, callback.mode) == ("val_risk", "min")
    ]


def save_finished(trainer: Any, val_risk: float) -> None:
    """Offer the last step to each ``ModelCheckpoint`` that saves only now and then, and so has missed it."""
    for callback in () if trainer.fast_dev_run else trainer.checkpoint_callbacks:
        if not hasattr(callback, "best_model_path"):
            continue
        # Lightning has no public way to ask a ModelCheckpoint for a file outside its schedule.
        if not (callback.best_model_path and callback._should_skip_saving_checkpoint(trainer)):
            figures = callback._monitor_candidates(trainer)
            callback._save_topk_checkpoint(trainer, figures)
            callback._save_last_checkpoint(trainer, figures)
        best = callback.best_model_score
        if callback.monitor == "val_risk" and best is not None and best < val_risk:
            warnings.warn(
                f"{callback.best_model_path} holds an earlier fit, whose val_risk was lower; "
                "give each fit its own ModelCheckpoint, and keep this one with trainer.save_checkpoint",
                stacklevel=1,
            )
