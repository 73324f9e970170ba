"""The programs that the tests of faults and of several processes start: TASK FOLDER."""

import os
import resource
import sys
import time
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torchtt
from tests.support import chain_rows
from torchtt.learn import L2Learner, Learner, LikelihoodLearner
from torchtt.learn.fit import run

REALS = np.random.default_rng(0).normal(size=(1500, 4)).cumsum(1)
CHAIN = chain_rows(3000, 4)[0]
FIXED = {"tree": ((0, 1), (2, 3)), "ranks": 3}
LEARNERS = {"l2": lambda: L2Learner(REALS), "em": lambda: LikelihoodLearner(CHAIN, components=2)}


def fits(own):
    """Several fits on this process's share of the rows."""
    full_batch = {"full_batch": True, "max_steps": 3, **FIXED}
    return {
        "l2 fixed": torchtt.fit_l2(own(REALS), weights=own(np.linspace(1, 2, 1500)), tolerance=0, sweeps=5, **FIXED),
        "em fixed": torchtt.fit_likelihood(own(REALS), validation=own(REALS[:200] + 0.1), **full_batch),
        "em discrete fixed": torchtt.fit_likelihood(own(CHAIN), validation=0, **full_batch),
        "l2": torchtt.fit_l2(own(CHAIN)),
        "l2 streamed": torchtt.fit_l2(own(CHAIN), memory=300_000),
        "em": torchtt.fit_likelihood(own(CHAIN)),
        "em streamed": torchtt.fit_likelihood(own(CHAIN), memory=300_000),
        "gradient": torchtt.fit_likelihood(own(CHAIN), method="gradient", ranks=8, max_steps=12),
    }


def leave_together():
    """Skip the interpreter's shutdown, in which gloo's threads can abort a process whose work is done."""
    dist.barrier()
    os._exit(0)


def sharded(folder):
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    for name, model in fits(lambda rows: rows[(np.arange(len(rows)) % 5 == 2) == rank]).items():
        torchtt.save(model, folder / f"{name}-{rank}")
    torchtt.save(torchtt.fit_l2(CHAIN[: 3000 * rank], **FIXED), folder / f"empty-{rank}")
    wrapped = torch.nn.parallel.DistributedDataParallel(torchtt.TreeDensity.random([torchtt.bases.Categorical(3)] * 4))
    wrapped(torch.tensor(CHAIN[rank::2])).mean().backward()
    torch.save([parameter.grad for parameter in wrapped.parameters()], folder / f"ddp-{rank}")
    try:
        torchtt.fit_l2(REALS * [1, np.inf if rank else 1, 1, 1])
    except ValueError as error:
        (folder / f"error-{rank}").write_text(str(error))
    leave_together()


def one_dies(folder):
    dist.init_process_group("gloo")
    for record in L2Learner(REALS[dist.get_rank() :: 2]):
        if record.step == 1 and dist.get_rank() == 1:
            os._exit(9)


def slow(folder, name):
    """A checkpointed fit that announces its steps and dawdles inside them, so that a signal lands mid-fit."""
    learner: Learner = LEARNERS[name]()
    advance = learner._advance

    def dawdle(state):
        result = advance(state)
        print(learner.steps, flush=True)
        time.sleep(0.3)
        return result

    learner._advance = dawdle
    torchtt.save(run(learner, checkpoint=folder / "checkpoint"), folder / "model")


def capped(folder):
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
    try:
        torchtt.TreeDensity.random([torchtt.bases.Categorical(2)] * 28).network.to_dense()
    except torchtt.TooLargeError as error:
        print(error)


def lightning(folder):
    import pytorch_lightning as pl

    from torchtt.lightning import DensityDataModule, DensityModule

    module = DensityModule(tolerance=0, sweeps=4, **FIXED)
    trainer = pl.Trainer(
        accelerator="cpu", devices=2, strategy="ddp", max_epochs=50, default_root_dir=folder, enable_progress_bar=False
    )
    trainer.fit(module, datamodule=DensityDataModule(REALS[:1001]))
    torchtt.save(module.model, folder / f"model-{trainer.global_rank}")
    leave_together()


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
