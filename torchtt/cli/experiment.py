"""``torchtt run``: a YAML file names the data and the fit, and each fit runs under Lightning."""

from __future__ import annotations

import hashlib
import json
import logging
import statistics
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from jsonargparse import ArgumentParser
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger

from torchtt import problems
from torchtt._support.atomic import replacing
from torchtt.density import Density
from torchtt.density.storage import save
from torchtt.lightning import DensityDataModule, DensityModule
from torchtt.network import TreeSearch

_TEST_ROWS = 100_000


@dataclass
class Experiment:
    """Fits of one of the paper's problems, or of a file of rows.

    Args:
        problem: groups, band, markov or graphical; or the path of a .npy file of rows.
        sizes: The numbers of rows to draw from a problem.
        trials: The fits at each size, on the seeds seed, seed + 1, ...
        trials_at_a_million: The fits at a million rows or more, if fewer.
        seed: The first seed. It draws the instance, the shuffle of the variables, the rows and the fit.
        method: l2, em or gradient.
        options: Further arguments of the fit, such as strategy or max_rank.
        trainer: Arguments of the Lightning Trainer, such as max_epochs.
        output: The folder for logs, checkpoints, models and results. A stopped run resumes from it.
    """

    problem: str = "groups"
    sizes: list[int] = field(default_factory=lambda: [10_000])
    trials: int = 1
    trials_at_a_million: int = 3
    seed: int = 0
    method: str = "l2"
    options: dict[str, Any] = field(default_factory=dict)
    trainer: dict[str, Any] = field(default_factory=dict)
    output: str = "runs"

    def folder(self, n: int, seed: int) -> Path:
        """Other settings, or a changed file of rows, get another folder, so no stale result is reused."""
        changed = Path(self.problem).stat().st_mtime_ns if self.from_file else 0
        settings = json.dumps([self.problem, changed, self.method, self.options, self.trainer], sort_keys=True)
        name = f"{Path(self.problem).stem}-{self.method}-{hashlib.sha256(settings.encode()).hexdigest()[:6]}"
        return Path(self.output) / name / (f"seed{seed}" if self.from_file else f"n{n}-seed{seed}")

    @property
    def from_file(self) -> bool:
        return self.problem.endswith(".npy")

    def results(self, n: int) -> list[dict[str, Any]]:
        """Each trial's figures, from its folder if it has finished before."""
        trials = min(self.trials, self.trials_at_a_million) if n >= 10**6 else self.trials
        return [self._trial(n, seed) for seed in range(self.seed, self.seed + trials)]

    def _trial(self, n: int, seed: int) -> dict[str, Any]:
        folder = self.folder(n, seed)
        if (folder / "result.json").exists():
            return dict(json.loads((folder / "result.json").read_text()))
        problem = None if self.from_file else problems.make(self.problem, seed)
        names = [str(label) for label in problem.labels] if problem else None
        data = DensityDataModule(problem.sample(n, seed) if problem else self.problem, names=names)
        options: dict[str, Any] = {
            name: TreeSearch(**value) if name == "search" else value for name, value in self.options.items()
        }
        module = DensityModule(
            self.method, problem.bases if problem and self.method == "l2" else None, seed=seed, **options
        )
        start = time.perf_counter()
        trainer = self._fit(module, data, folder)
        seconds, model = time.perf_counter() - start, module.model
        result = {"seconds": seconds, "complexity": model.complexity, "tree": model.tree.render(model.ranks, names)}
        result |= {"folder": str(folder), **(_scores(problem, model, seed) if problem else {})}
        if trainer.is_global_zero:
            save(model, folder / "model.safetensors")
            with replacing(folder / "result.json") as temporary:
                temporary.write_text(json.dumps(result | {"experiment": asdict(self)}, indent=1))
        return result

    def _fit(self, module: DensityModule, data: DensityDataModule, folder: Path) -> pl.Trainer:
        settings: dict[str, Any] = {"accelerator": "cpu", "max_epochs": -1, "enable_progress_bar": False}
        settings |= {"enable_model_summary": False, "log_every_n_steps": 1} | self.trainer
        trainer = pl.Trainer(
            logger=TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
            callbacks=[ModelCheckpoint(folder, "latest", enable_version_counter=False)],
            **settings,
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning")
            latest = folder / "latest.ckpt"
            trainer.fit(module, datamodule=data, ckpt_path=latest if latest.exists() else None)
        return trainer


@torch.no_grad()
def _scores(problem: problems.Problem, model: Density, seed: int) -> dict[str, Any]:
    risk = model.l2_risk(problem.sample(_TEST_ROWS, seed + 10**6))
    nodes = [sorted(problem.labels[variable] for variable in node) for node in model.tree.nodes]
    return {"error": problem.relative_error(model), "risk": float(risk) * problem.volume, "nodes": nodes}


def parse(config: str | Path, overrides: Sequence[str] = ()) -> Experiment:
    """An experiment from a YAML file and overrides such as ``--sizes [1000] --options.strategy paper``."""
    if not Path(config).is_file():
        raise FileNotFoundError(f"there is no configuration file at {config}")
    parser = ArgumentParser(prog="torchtt run CONFIG")
    parser.add_class_arguments(Experiment)
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    return Experiment(**parser.parse_args(list(overrides), parser.parse_path(str(config))).as_dict())


def summary(values: Sequence[float], digits: str = ".3g") -> str:
    """The mean, and the range if there are several."""
    spread = f" [{min(values):{digits}}, {max(values):{digits}}]" if len(values) > 1 else ""
    return f"{statistics.fmean(values):{digits}}{spread}"


def run(experiment: Experiment) -> None:
    """Print each size's figures and its best tree."""
    for n in [0] if experiment.from_file else experiment.sizes:
        results = experiment.results(n)
        best = min(results, key=lambda result: result.get("error", 0))
        print(
            experiment.problem
            + ("" if experiment.from_file else f", n = {n}, with the paper's variables counted from 0")
        )
        print(best["tree"])
        labels = {"error": "relative error", "risk": "test risk", "complexity": "complexity", "seconds": "seconds"}
        for key in filter(best.__contains__, labels):
            print(f"{labels[key]}: {summary([result[key] for result in results], '.4g')}")
        print(f"model and logs: {best['folder']}\n", flush=True)
    print(f"See the logs with: tensorboard --logdir {experiment.output}")
