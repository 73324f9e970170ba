"""Real processes on the loopback interface, and real signals."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchtt
from tests.learn import workers
from tests.support import chain_rows, close, table_of
from torchtt.learn.fit import run

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux"),
    pytest.mark.filterwarnings("ignore:the L2"),
]
ROOT = Path(__file__).parents[2]


def start(*arguments, launcher=(), **environment):
    base = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, *launcher, "-m", "tests.learn.workers", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test runner in the background passes on an ignored SIGINT.
    interruptible = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | base | environment, **pipes, **interruptible)


def finish(process, code=0):
    try:
        output, errors = process.communicate(timeout=200)
    finally:
        process.kill()
    assert process.returncode == code, errors
    return output, errors


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def test_uneven_shards_under_torchrun(tmp_path):
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        "--master-port",
        free_port(),
    ]
    finish(start("sharded", tmp_path, launcher=torchrun))
    truth = chain_rows(1, 4)[1]
    for name, alone in workers.fits(lambda rows: rows).items():
        first, second = (torchtt.load(tmp_path / f"{name}-{rank}") for rank in (0, 1))
        torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
        if name.endswith("fixed"):
            close(table_of(first), table_of(alone))
        else:
            assert (table_of(first) - truth).norm() < 0.12 * truth.norm(), name
    close(table_of(torchtt.load(tmp_path / "empty-0")), table_of(torchtt.fit_l2(workers.CHAIN, **workers.FIXED)))
    model = torchtt.TreeDensity.random([torchtt.bases.Categorical(3)] * 4)
    gradients = torch.autograd.grad(model(workers.CHAIN).mean(), list(model.parameters()))
    torch.testing.assert_close(torch.load(tmp_path / "ddp-0"), list(gradients))
    assert (
        "process 1 failed" in (tmp_path / "error-0").read_text() and "not finite" in (tmp_path / "error-1").read_text()
    )


def test_lightning_on_two_devices(tmp_path):
    finish(start("lightning", tmp_path, MASTER_PORT=free_port()))
    alone = torchtt.fit_l2(workers.REALS[:1001], tolerance=0, sweeps=4, **workers.FIXED)
    for rank in (0, 1):
        close(table_of(torchtt.load(tmp_path / f"model-{rank}")), table_of(alone))
    assert len(list(tmp_path.rglob("events.out*"))) == len(list(tmp_path.rglob("*.ckpt"))) == 1


def test_the_others_stop_when_one_process_dies(tmp_path):
    port = free_port()
    survivor, victim = (start("one_dies", tmp_path, RANK=rank, WORLD_SIZE="2", MASTER_PORT=port) for rank in "01")
    finish(victim, 9)
    assert "RuntimeError" in finish(survivor, 1)[1]


def wait_for_step(process, step):
    assert any(int(line) >= step for line in process.stdout)


@pytest.mark.parametrize("name", workers.LEARNERS)
def test_ctrl_c_keeps_the_best_model_and_a_killed_run_resumes(tmp_path, name):
    process = start("slow", tmp_path, name)
    wait_for_step(process, 2)
    process.send_signal(signal.SIGINT)
    errors = finish(process)[1]
    partial = workers.LEARNERS[name]()
    for _ in range(int(errors.split("interrupted after ")[1].split()[0])):
        partial.step()
    close(table_of(torchtt.load(tmp_path / "model")), table_of(partial.model()))

    process = start("slow", tmp_path, name)
    wait_for_step(process, 4)
    process.kill()
    finish(process, -signal.SIGKILL)
    assert torch.load(tmp_path / "checkpoint")["history"]
    resumed = run(workers.LEARNERS[name](), checkpoint=tmp_path / "checkpoint")
    torch.testing.assert_close(resumed.state_dict(), run(workers.LEARNERS[name]()).state_dict(), rtol=0, atol=0)


def test_a_foreign_checkpoint_is_refused_and_kept(tmp_path):
    torchtt.fit_l2(workers.CHAIN, checkpoint=tmp_path / "checkpoint")
    with pytest.raises(ValueError, match="other rows"):
        torchtt.fit_l2(workers.CHAIN[1:], checkpoint=tmp_path / "checkpoint")
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(ValueError, match="not a torchtt checkpoint"):
        torchtt.fit_l2(workers.CHAIN, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "precious"


def test_a_dense_table_is_refused_under_a_memory_cap(tmp_path):
    assert "the dense table needs 2.0 GiB" in finish(start("capped", tmp_path))[0]
