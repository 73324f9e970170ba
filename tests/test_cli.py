import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torchtt
from tests.support import close, nonnegative
from torchtt.cli import commands, main
from torchtt.tabular import TableDensity, read_table, write_table


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("cli"), np.random.default_rng(0)
    kind = rng.integers(2, size=400)
    table = pd.DataFrame(
        {
            "kind": np.array(["=1+1", "bär"])[kind],
            "$x^": rng.normal(5 * kind).round(3),
            "zip": rng.choice(["01", "10"], 400),
        }
    )
    table.mask(rng.random(table.shape) < [0.1, 0.1, 0]).to_csv(
        folder / "table.csv", sep=";", decimal=",", index=False, encoding="utf-16"
    )
    assert main(["fit", str(folder / "table.csv"), "-o", str(folder / "model")]) == 0
    return folder


@pytest.fixture
def run(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)

    def call(*arguments, code=0):
        assert main(list(arguments)) == code
        output = capsys.readouterr()
        return output.err if code else output.out

    return call


def test_score_sample_and_impute(run):
    table, scores = (read_table("table.csv"), pd.read_csv(io.StringIO(run("score", "model", "table.csv", "--anomaly"))))
    close(scores["log_density"].to_numpy(), TableDensity.load("model").score_samples(table))
    text = run("sample", "model", "-n", "300", "--given", "kind==1+1", "--seed", "1")
    assert "\n=" not in text and text == run("sample", "model", "-n", "300", "--given", "kind==1+1", "--seed", "1")
    assert run("sample", "model") != run("sample", "model")
    run("sample", "model", "-n", "300", "--given", "kind=bär", "zip=10", "-o", "rows.parquet")
    close(read_table("rows.parquet")["$x^"].mean(), 5, 0.06)
    run("impute", "model", "table.csv", "-o", "filled.csv")
    filled = read_table("filled.csv")
    assert filled.notna().all().all()
    pd.testing.assert_frame_equal(filled.mask(table.isna()), table)


def test_score_says_why_a_row_is_odd(run, folder):
    (folder / "odd.csv").write_text("kind,$x^,zip\nbär,5.1,01\nbär,-30.5,10\nNA,NA,NA\n")
    scores = pd.read_csv(io.StringIO(run("score", "model", "odd.csv", "--anomaly", "--explain", "--cells")))
    assert scores["anomaly"][0] < 0.9 < 0.99 < scores["anomaly"][1]
    assert scores.loc[1, ["odd_column", "value"]].tolist() == ["$x^", -30.5] and pd.isna(scores["odd_column"][2])
    close(float(scores["expected"][1]), 5, 0.1)
    assert scores["surprise:$x^"][1] == scores["surprise"][1] > 5 > scores["surprise:zip"][1]
    assert scores["expected:kind"][0] == "bär"


def test_serial_numbers_declared_as_dates_and_codes_kept_as_text(run, folder):
    rows = "".join(f"{45292 + k},{100 + k % 40}\n" for k in range(80))
    (folder / "serial.csv").write_text(f"day,code\n{rows},100\n")
    run("fit", "serial.csv", "-o", "serial", "--type", "day=datetime", "--text-columns", "code", "--no-relations", "-q")
    assert TableDensity.load("serial").columns_["type"].tolist() == ["datetime", "categorical"]
    run("impute", "serial", "serial.csv", "--strategy", "median", "-o", "days.csv")
    days = read_table("days.csv")["day"]
    assert days[0] == pd.Timestamp("2024-01-01") and days.between("2024-01-01", "2024-03-31").all()


def test_a_model_of_any_frame_serves_files(run):
    numbers = np.random.default_rng(0).normal(size=60).round(2)
    frame = pd.DataFrame({("band", 1): pd.cut(numbers, [-9, 0, 9]), 7: numbers.astype(str)})
    TableDensity(random_state=0, options={"max_steps": 1}).fit(frame).save("banded")
    run("sample", "banded", "-n", "5", "--given", "('band', 1)=(0, 9]", "-o", "banded.csv")
    rows = read_table("banded.csv", header=True)
    assert rows.columns.tolist() == ["('band', 1)", "7"] and (rows.iloc[:, 0] == "(0, 9]").all()
    assert np.isfinite(np.loadtxt(io.StringIO(run("score", "banded", "banded.csv")), skiprows=1)).all()


def test_columns_that_the_model_lacks_are_ignored_and_kept(run, capsys):
    table = read_table("table.csv")
    table.insert(1, "remarks", ["late", None] * 200)
    write_table(table, "more.csv")
    assert run("score", "model", "more.csv") == run("score", "model", "table.csv")
    assert main(["impute", "model", "more.csv", "-o", "filled.csv"]) == 0 and "['remarks']" in capsys.readouterr().err
    filled = read_table("filled.csv")
    pd.testing.assert_frame_equal(filled.mask(table.isna()), table)
    assert filled.isna().sum().tolist() == [0, 200, 0, 0]
    write_table(pd.DataFrame({"height": [1.5, 1.7]}), "other.csv")
    assert "none of the model's columns" in run("impute", "model", "other.csv", code=1)


def test_show(run, folder):
    text = run("show", "model", "-o", "tree.png", "--marginals", "marginals.svg", "--data", "table.csv")
    assert "categorical" in text and "- $x^  rank" in text
    assert (folder / "tree.png").read_bytes()[1:4] == b"PNG" and "bär" in (folder / "marginals.svg").read_text()


def test_large_files_are_streamed(run, monkeypatch):
    whole = run("score", "model", "table.csv")
    monkeypatch.setattr(commands, "_CHUNK", 150)
    close(*(np.loadtxt(io.StringIO(text), skiprows=1) for text in (run("score", "model", "table.csv"), whole)))
    run("fit", "table.csv", "-o", "streamed", "--memory", "0.0002", "--type", "zip=identifier", "-q")
    close(TableDensity.load("streamed").probability({"$x^": (2.5, None)}, {"kind": "bär"}), 1, 0.03)


def test_a_bare_model(run):
    model = nonnegative([torchtt.bases.Categorical(3), torchtt.bases.Spline(0, 1)])
    torchtt.save(model, "bare")
    run("sample", "bare", "-n", "20", "-o", "bare.csv")
    close(np.loadtxt(io.StringIO(run("score", "bare", "bare.csv")), skiprows=1), model.log_prob(read_table("bare.csv")))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "-o", "out"], "absent.csv"),
        (["fit", "table.csv", "-o", "table.csv"], "would replace"),
        (["fit", "table.csv", "-o", "nowhere/out"], "folder"),
        (["fit", "table.csv", "-o", "out", "--type", "kind=real"], "must hold finite numbers"),
        (["score", "table.csv", "table.csv"], "not a torchtt model"),
        (["sample", "model", "--given", "kind=wolf"], "probability zero"),
        (["sample", "model", "-n", "-1"], "whole number"),
        (["show", "model", "-o", "tree.doc"], "not supported"),
        (["run", "absent.yaml"], "no configuration file"),
    ],
)
def test_errors_are_one_line(run, arguments, message):
    text = run(*arguments, code=1)
    assert text.startswith("torchtt: error:") and message in text and text.count("\n") == 1


def test_usage_errors_exit_with_2(run):
    with pytest.raises(SystemExit, match="2"):
        run("sample", "model", "--given", "kind")


def test_run_with_overrides_and_resuming(run, folder):
    (folder / "config.yaml").write_text("problem: markov\nsizes: [99999]\noptions: {max_rank: 2}\n")
    arguments = ["run", "config.yaml", "--sizes", "[2000]", "--options.max_steps", "1"]
    text = run(*arguments)
    (result,) = folder.glob("runs/*/n2000-seed0/result.json")
    before = json.loads(result.read_text())
    assert f"relative error: {before['error']:.4g}" in text and run(*arguments) == text
    assert before["experiment"]["options"] == {"max_rank": 2, "max_steps": 1}
    result.unlink()
    run(*arguments)
    assert json.loads(result.read_text())["error"] == before["error"]


def test_help_loads_no_table_library():
    job = "import sys, torchtt.cli.parser as p; p._parser(); print({'pandas', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", job], text=True).strip() == "set()"


def test_the_released_module_of_commands_still_serves_them():
    from torchtt.commands import COMMANDS, sample

    assert list(COMMANDS) == ["fit", "score", "sample", "impute", "show"] and COMMANDS["sample"] is sample
