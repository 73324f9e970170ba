"""Pictures of a model. Each function returns a matplotlib Figure and leaves pyplot's global state alone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchtt.bases import LineBasis
from torchtt.density import Density
from torchtt.density.inputs import as_points, as_variable
from torchtt.learn import Record
from torchtt.tree import DimensionTree

_BLUE, _GREY, _ORANGE = "#1f6fb4", "#b9bec4", "#d9690f"
_MOST_LABELLED_LEAVES = 120
_MOST_PANELS = 8
_DOTS = 1500


def _names(names: Sequence[Any] | None, d: int) -> list[str]:
    if names is not None and len(names) != d:
        raise ValueError(f"there are {d} variables but {len(names)} names; give one a variable")
    return [_plain(name) for name in (range(d) if names is None else names)]


def _plain(label: Any) -> str:
    """Short text in which matplotlib finds no mathematics."""
    text = " ".join(str(label).split())
    return (text if len(text) <= 28 else text[:27] + "…").replace("$", r"\$")


def plot_tree(source: Density | Record | DimensionTree, names: Sequence[Any] | None = None) -> Figure:
    """The tree of a model or of a step in its history, with each node's rank. Thicker edges have higher ranks."""
    tree = source if isinstance(source, DimensionTree) else source.tree
    ranks = None if isinstance(source, DimensionTree) else tree.rank_list(source.ranks)
    labels, labelled = _names(names, tree.d), tree.d <= _MOST_LABELLED_LEAVES
    across, heights = [0.0] * len(tree), [0] * len(tree)
    for place, variable in enumerate(tree.order):
        across[variable] = place
    for node in tree.inner:
        across[node] = sum(across[child] for child in tree.children[node]) / len(tree.children[node])
        heights[node] = 1 + max(heights[child] for child in tree.children[node])
    figure = Figure((min(30, 2 + 0.42 * tree.d), min(14, 2.2 + 0.36 * heights[-1])), layout="constrained")
    axes = figure.subplots()
    widths = [1 + 0.6 * math.log2(rank) if labelled else 0.5 for rank in ranks or [1] * len(tree)][:-1]
    above = [heights[parent] for parent in tree.parent[:-1]]
    axes.vlines(across[:-1], heights[:-1], above, _GREY, linewidths=widths)
    axes.hlines(above, across[:-1], [across[parent] for parent in tree.parent[:-1]], _GREY, linewidths=widths)
    if labelled:
        axes.scatter(across, heights, 260 if ranks else 60, [_ORANGE] * tree.d + [_BLUE] * len(tree.inner), zorder=3)
        for x, y, rank in zip(across, heights, ranks or (), strict=False):
            axes.text(x, y, str(rank), color="white", size=7.5, weight="bold", ha="center", va="center_baseline")
        slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(across[: tree.d], labels, **(slanted if max(map(len, labels)) > 3 else {}))
    else:
        axes.set_xticks([])
    axes.set(yticks=[], xlim=(-0.7, tree.d - 0.3), ylim=(-0.5, heights[-1] + 0.5), frame_on=False)
    axes.tick_params(length=0)
    if not isinstance(source, DimensionTree):
        axes.set_title(f"ranks; complexity {source.complexity:,}", size=10)
    return figure


@torch.no_grad()
def plot_marginals(
    model: Density,
    x: Any = None,
    variables: Sequence[int] | None = None,
    names: Sequence[Any] | None = None,
    tick_label: Callable[[int, float], str] | None = None,
) -> Figure:
    """One-variable marginals on the diagonal and two-variable ones below it, in blue over the rows x in grey.

    By default it shows the first five variables. ``tick_label(variable, value)`` gives the text for a value.
    """
    chosen = [as_variable(v, model.d) for v in (range(min(5, model.d)) if variables is None else variables)]
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise ValueError(f"choose between 1 and {_MOST_PANELS} variables, got {len(chosen)}")
    labels, draws = _names(names, model.d), model.sample(4000, seed=0).double().cpu().numpy()
    data = None if x is None else as_points(x, model.d, torch.device("cpu")).reshape(-1, model.d).double().numpy()
    edges = {v: _edges(model, v, draws[:, v], data) for v in chosen}
    figure = Figure((1.6 + 2 * len(chosen),) * 2, layout="constrained")
    panels = figure.subplots(len(chosen), len(chosen), squeeze=False)
    for (i, first), (j, second) in itertools.product(enumerate(chosen), repeat=2):
        axes = panels[i, j]
        if j > i:
            axes.remove()
            continue
        if i == j:
            _one_variable(axes, model, data, first, edges[first])
        else:
            _two_variables(axes, model, data, (second, first), (edges[second], edges[first]))
        for axis, variable, outer in ((axes.xaxis, second, i == len(chosen) - 1), (axes.yaxis, first, j == 0 < i)):
            axis.set_label_text(labels[variable] if outer else "")
            discrete, (low, high) = model.bases[variable].discrete, edges[variable][[0, -1]]
            ticks = MaxNLocator(17 if discrete else 4, integer=discrete, min_n_ticks=1).tick_values(low, high)
            ticks = [tick for tick in ticks if outer and low <= tick <= high]
            texts = [_plain(tick_label(variable, tick)) if tick_label else f"{tick:.10g}" for tick in ticks]
            upright = axis is axes.xaxis and sum(map(len, texts)) > 24
            axis.set_ticks(ticks, texts, size=7, rotation=90 * upright)
    return figure


def _edges(model: Density, variable: int, draws: np.ndarray, data: np.ndarray | None) -> np.ndarray:
    if (basis := model.bases[variable]).discrete:
        return np.arange(min(basis.size, 100) + 1) - 0.5
    low, high = np.quantile(draws, [0.002, 0.998])
    margin = 0.05 * (high - low) or 0.5
    if data is not None and high - low > 4 and not np.nan_to_num(data[:, variable] % 1).any():
        # Bins that hold unequal numbers of whole values would draw a comb.
        width = math.ceil((high - low) / 44)
        return np.arange(round(low) - 2 * width, high + 3 * width, width) - 0.5
    return np.linspace(low - margin, high + margin, 49)


def _one_variable(axes: Axes, model: Density, data: np.ndarray | None, variable: int, edges: np.ndarray) -> None:
    """Masses of bins rather than values, so that point masses and narrow peaks show."""
    if data is not None and len(column := data[~np.isnan(data[:, variable]), variable]):
        axes.stairs(np.histogram(column, edges)[0] / len(column), edges, fill=True, color=_GREY)
    axes.stairs(
        np.diff(model.marginal([variable]).cdf(edges[:, None]).cpu().numpy()), edges, color=_BLUE, linewidth=1.5
    )
    axes.set_xlim(edges[0], edges[-1])


def _two_variables(
    axes: Axes, model: Density, data: np.ndarray | None, pair: tuple[int, int], edges: tuple[np.ndarray, np.ndarray]
) -> None:
    discrete = [model.bases[variable].discrete for variable in pair]
    marginal = model.marginal(pair)
    # Cell masses show point masses too, but in a Gaussian block they would need slow numerical integrals.
    by_mass = all(isinstance(model.bases[variable], LineBasis) for variable in pair)
    grid = np.meshgrid(*(part if by_mass else (part[1:] + part[:-1]) / 2 for part in edges))
    points = np.stack(grid if pair[0] < pair[1] else grid[::-1], -1)
    values = (marginal.cdf(points).diff(dim=0).diff(dim=1) if by_mass else marginal.prob(points)).clamp_min(0)
    # The square root keeps the sparse regions visible.
    shade = (values / values.max()).sqrt().cpu().numpy()
    axes.pcolormesh(*edges, shade, cmap="Blues", vmin=0, vmax=1.15, rasterized=True)
    if data is not None:
        rng = np.random.default_rng(0)
        dots = data[rng.permutation(len(data))[:_DOTS]][:, list(pair)]
        dots = dots + rng.uniform(-0.35, 0.35, dots.shape) * discrete
        axes.scatter(dots[:, 0], dots[:, 1], min(8, 2000 / max(1, len(dots))), "#333333", alpha=0.4, linewidths=0)
    axes.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])


def plot_history(model: Density) -> Figure:
    """The learning curve of a fitted model: its risks and its complexity at each step."""
    if not model.history:
        raise ValueError("this model has no history; only a model returned by a fit has one")
    figure = Figure((6.5, 4.5), layout="constrained")
    risks, sizes = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    steps = [record.step for record in model.history]
    risks.plot(steps, [record.train_risk for record in model.history], ".-", color=_BLUE, label="training")
    held_out = [math.nan if record.validation_risk is None else record.validation_risk for record in model.history]
    risks.plot(steps, held_out, ".-", color=_ORANGE, label="held out")
    risks.set_ylabel("negative log-likelihood" if model.nonnegative else "L2 risk")
    risks.legend(frameon=False)
    sizes.step(steps, [record.complexity for record in model.history], where="mid", color=_BLUE)
    sizes.set(xlabel="step", ylabel="complexity")
    sizes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
