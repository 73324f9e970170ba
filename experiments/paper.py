"""The paper's tables again, with our defaults and with its own procedure. A stopped run resumes."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.common import arguments, print_table
from torchtt.cli.experiment import Experiment, parse, summary

CONFIGS = Path(__file__).parent.parent / "configs"
# Grelier, Nouy and Lebrun: mean test risk, ε and complexity, by the power of ten of n.
# For groups at 10⁶, ε is that of their plot, which their table rounds to 0.01.
PUBLISHED = {
    "groups": {
        2: (2276, 1.71, 311),
        3: (-635, 0.41, 444),
        4: (-723, 0.23, 623),
        5: (-767, 0.05, 1081),
        6: (-769, 0.0172, 1358),
    },
    "band": {
        2: (-204, 0.80, 311),
        3: (-564, 0.33, 454),
        4: (-618, 0.13, 670),
        5: (-630, 0.04, 965),
        6: (-631, 0.014, 1140),
    },
    "markov": {3: (-1.86, 0.59, 84), 4: (-2.58, 0.31, 183), 5: (-2.92, 0.06, 422), 6: (-2.93, 0.016, 592)},
    "graphical": {3: (-1.24, 0.56, 65), 4: (-1.40, 0.46, 109), 5: (-1.71, 0.21, 518), 6: (-1.75, 0.16, 784)},
}
Results = dict[tuple[str, int], list[dict[str, Any]]]


def collect(experiments: dict[str, Experiment], largest: int) -> Results:
    return {
        (name, power): experiment.results(10**power)
        for name, experiment in experiments.items()
        for power in PUBLISHED[name]
        if power <= largest
    }


def figures(trials: list[dict[str, Any]], key: str) -> list[float]:
    return [trial[key] for trial in trials]


def error_rows(ours: Results, theirs: Results) -> Iterator[list[Any]]:
    for (name, power), trials in ours.items():
        published, errors = PUBLISHED[name][power][1], figures(trials, "error")
        procedure = summary(figures(theirs[name, power], "error"), ".2g") if (name, power) in theirs else ""
        yield [name, f"1e{power}", published, procedure, summary(errors), f"{statistics.fmean(errors) / published:.2f}"]


def risk_rows(ours: Results) -> Iterator[list[Any]]:
    for (name, power), trials in ours.items():
        risk, _, complexity = PUBLISHED[name][power]
        cells = [risk, summary(figures(trials, "risk")), complexity, summary(figures(trials, "complexity"), ".0f")]
        yield [name, f"1e{power}", *cells]


def only_runs(nodes: list[list[int]]) -> bool:
    """Whether every edge has a run of neighbours on one of its sides."""
    everything = set(nodes[-1])
    return all(
        any(side and max(side) - min(side) < len(side) for side in (set(node), everything - set(node)))
        for node in nodes
    )


def verdicts(ours: Results) -> Iterator[list[Any]]:
    ratios = [
        statistics.fmean(figures(trials, "error")) / PUBLISHED[name][power][1] for (name, power), trials in ours.items()
    ]
    errors = [error for (_, power), trials in ours.items() if power >= 3 for error in figures(trials, "error")]
    yield ["geometric mean of the ratios", f"{statistics.geometric_mean(ratios):.2f}"]
    yield ["largest ratio", f"{max(ratios):.2f}"]
    yield ["collapsed trials (ε ≥ 0.9 at n ≥ 1e3)", f"{sum(error >= 0.9 for error in errors)} of {len(errors)}"]
    tests = {"groups": lambda nodes: [1, 4] in nodes or [0, 2, 3, 5] in nodes, "markov": only_runs}
    for name, test in tests.items():
        if trials := ours.get((name, 5)):
            yield [
                f"{name} at n = 1e5: right trees",
                f"{sum(test(trial['nodes']) for trial in trials)} of {len(trials)}",
            ]


def convergence_plot(names: list[str], ours: Results, theirs: Results) -> Figure:
    figure = Figure((1 + 2.6 * len(names), 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), sharey=True, squeeze=False)[0], names, strict=True):
        axes.loglog(
            [10**power for power in PUBLISHED[name]],
            [row[1] for row in PUBLISHED[name].values()],
            "k.:",
            label="published",
        )
        for label, results, colour in (("strategy='paper'", theirs, "#d9690f"), ("default", ours, "#1f6fb4")):
            means = {
                10**power: statistics.fmean(figures(trials, "error"))
                for (key, power), trials in results.items()
                if key == name
            }
            axes.loglog(list(means), list(means.values()), "o-", color=colour, label=label, markersize=4)
        axes.set(title=name, xlabel="n")
    figure.axes[0].set_ylabel("mean relative L2 error")
    figure.axes[0].legend(frameon=False, fontsize=8)
    return figure


if __name__ == "__main__":
    options = arguments(__doc__, list(PUBLISHED), largest=6)
    defaults = {name: replace(parse(CONFIGS / f"{name}.yaml"), seed=options.seed) for name in options.only}
    ours = collect(defaults, options.largest)
    procedure = {name: replace(experiment, options={"strategy": "paper"}) for name, experiment in defaults.items()}
    theirs = collect(procedure, min(5, options.largest))
    print_table(
        ["problem", "n", "published ε", 'ε, strategy="paper"', "ε, default", "default / published"],
        error_rows(ours, theirs),
    )
    print_table(["problem", "n", "published risk", "test risk", "published C", "complexity C"], risk_rows(ours))
    print_table(["default", "result"], verdicts(ours))
    for (name, power), trials in ours.items():
        print(f"\nbest tree for {name} at n = 1e{power}\n{min(trials, key=lambda trial: trial['error'])['tree']}")
    picture = Path(defaults[options.only[0]].output) / "convergence.png"
    convergence_plot(options.only, ours, theirs).savefig(picture, dpi=110)
    print(f"\nwrote {picture}")
