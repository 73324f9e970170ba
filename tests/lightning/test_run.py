"""``torchtt run``: its overrides, its errors, its signals and its processes."""

import signal
import sys

import pytest
import torch
from pytorch_lightning.utilities import rank_zero_only

import torchtt
from torchtt.cli import main
from torchtt.cli.experiment import parse
from torchtt.learn import L2Learner

RUN = ["run", "config.yaml"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchtt.cli.experiment._TEST_ROWS", 100)
    (tmp_path / "config.yaml").write_text(
        "problem: markov\nsizes: [500]\noptions: {max_steps: 2, search: {gamma1: 3.0}}\n"
    )
    return tmp_path


def test_nested_overrides_get_their_types_and_keep_their_siblings():
    words = "--options.search.iterations 5 --seed 2 --options.tolerance=1e-3 --options.sparsity null"
    words += " --options.tree [[0,1],2] --options.strategy paper --trainer.max_time.minutes 2 --trainer.benchmark false"
    experiment = parse("config.yaml", words.split())
    assert experiment.seed == 2 and experiment.trainer == {"max_time": {"minutes": 2}, "benchmark": False}
    assert experiment.options == {
        "search": {"gamma1": 3.0, "iterations": 5},
        "max_steps": 2,
        "tolerance": 0.001,
        "sparsity": None,
        "tree": [[0, 1], 2],
        "strategy": "paper",
    }


def refusal(capsys, *arguments):
    capsys.readouterr()
    assert main([*RUN, *arguments]) == 1
    message = capsys.readouterr().err
    assert message.startswith("torchtt: error:") and message.count("\n") == 1
    return message


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--trainer.max_epoch 3", "trainer setting.*max_epoch"),
        ("--trainer.max_epochs -5", "trainer setting.*max_epochs"),
        ("--trainer.precision 7", "trainer setting.*Precision"),
        ("--trainer.gradient_clip_val 1", "trainer setting.*clipping"),
        ("--options.search.gamma1.x 1", "has no keys"),
        ("--options.max_rank", "needs a value"),
        ("--trials 0", "trials"),
    ],
)
def test_bad_settings_give_one_line(capsys, arguments, cause):
    first, _, second = cause.partition(".*")
    message = refusal(capsys, *arguments.split())
    assert first in message and second in message


def test_damaged_files_give_one_line_and_are_kept(folder, capsys):
    arguments = ["--options.dtype", "float32", "--trainer.max_epochs", "1"]
    assert main([*RUN, *arguments]) == 0
    (trial,) = folder.glob("runs/*/*")
    assert torchtt.load(trial / "model.safetensors").dtype == torch.float32
    (trial / "result.json").write_text("{")
    assert "result.json is damaged" in refusal(capsys, *arguments)
    (trial / "result.json").unlink()
    whole = (trial / "latest.ckpt").read_bytes()
    for damaged in (b"", whole[:-100], whole[:500] + b"??" + whole[502:]):
        (trial / "latest.ckpt").write_bytes(damaged)
        assert "latest.ckpt is damaged" in refusal(capsys, *arguments)
        assert (trial / "latest.ckpt").read_bytes() == damaged
    (folder / "config.yaml").write_text("problem: [")
    assert "config.yaml" in refusal(capsys)


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_keeps_the_model_and_the_run_goes_on(folder, monkeypatch, sent, code):
    step = L2Learner.step

    def signalled_step(learner):
        if learner.steps == 2:
            signal.raise_signal(sent)
        return step(learner)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setattr(L2Learner, "step", signalled_step)
            sys.exit(main(RUN))
        assert stop.value.code == code and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    (trial,) = folder.glob("runs/*/*")
    assert torchtt.load(trial / "model.safetensors").d == 8 and not (trial / "result.json").exists()

    assert main(RUN) == main([*RUN, "--output", "unbroken"]) == 0
    resumed, unbroken = (torchtt.load(path) for path in folder.glob("*/*/*/model.safetensors"))
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_only_the_first_process_prints(capsys, monkeypatch):
    assert main([*RUN, "--trainer.max_epochs", "1"]) == 0
    assert capsys.readouterr().out.count("relative error") == 1
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    assert main([*RUN, "--trainer.max_epochs", "1"]) == 0
    assert not capsys.readouterr().out
