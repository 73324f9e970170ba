"""Finding sums and products: an exact regression on the columns or on their logarithms, with its numbers tidied."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from torchtt.tabular.columns import Column, Numbers
from torchtt.tabular.patterns.axis import RoundNumbers
from torchtt.tabular.relations.base import SearchRows, complete_rows
from torchtt.tabular.relations.formulas import Formula, Monomial, Sum, clock_period
from torchtt.tabular.relations.regression import Regression, TrimmedFit
from torchtt.tabular.values import TEMPORAL

MOST_EXCEPTIONS = 0.02
_SEARCHED_ROWS = 2_000
_LEAST_EXPLAINED_SHARE = 0.7
# The terms that may be tried in vain. Columns are tried in the order of how well the others explain them.
_MOST_WASTED_STEPS = 300
_STANDARD_ERRORS = (5.0, 0.3)
_HIGHEST_POWER = 4


def find_formulas(rows: SearchRows, places: list[int]) -> Iterator[list[Formula]]:
    """For each formula among some columns, the ways to write it that hold on held-out rows, with the best first."""
    numeric = [place for place in places if rows.columns[place].numeric]
    if len(numeric) < 2:
        return
    quantities = rows.quantities(numeric)[: min(_SEARCHED_ROWS, len(rows.searched))]
    rounding = np.array([rows.columns[place].resolution / 2 for place in numeric])
    precision = np.array([1e-6 if rows.columns[place].kind == "real" else 1e-13 for place in numeric])
    noise = rounding + precision * np.abs(quantities)
    yield from _search(rows, numeric, Regression(quantities, noise), Sum)

    amounts = np.array([_is_an_amount(rows.columns[place]) for place in numeric])
    if amounts.sum() >= 2:
        sizes = np.where(quantities == 0, np.nan, np.abs(quantities))[:, amounts]
        regression = Regression(np.log(sizes), noise[:, amounts] / sizes)
        yield from _search(rows, np.array(numeric)[amounts].tolist(), regression, Monomial)


def _is_an_amount(column: Column) -> bool:
    return column.kind not in TEMPORAL and not (isinstance(column, Numbers) and column.notation)


def _search(
    rows: SearchRows, places: list[int], regression: Regression, family: type[Formula]
) -> Iterator[list[Formula]]:
    shares = np.array([regression.explained_share(feature) for feature in range(len(places))])
    seen: set[frozenset[int]] = set()
    wasted = 0
    for feature in np.argsort(-shares, kind="stable").tolist():
        if shares[feature] < _LEAST_EXPLAINED_SHARE or wasted > _MOST_WASTED_STEPS:
            return
        steps = regression.steps
        fit = regression.exact_fit(feature)
        if fit is not None and frozenset(fit.members) in seen:
            continue
        ways = [] if fit is None else _ways_to_write(rows, places, regression, fit, family)
        if fit is not None and ways:
            seen.add(frozenset(fit.members))
            yield ways
        else:
            wasted += regression.steps - steps


def _ways_to_write(
    rows: SearchRows, places: list[int], regression: Regression, fit: TrimmedFit, family: type[Formula]
) -> list[Formula]:
    """The formula solved for each of its members in turn."""
    ways = []
    for target in sorted(fit.members, reverse=True):
        solved = regression.fit([*sorted(set(fit.members) - {target}), target])
        if solved is None:
            continue
        members = [places[member] for member in solved.members]
        # Rounding hides small errors in the numbers, but not all, so less tidy numbers get a try too.
        for loose, leeway in itertools.product((False, True), _STANDARD_ERRORS):
            formula = _tidied(rows, members, solved, family, leeway)
            if formula is None:
                continue
            formula.loose = loose
            if _is_sharp(formula, rows.held_out) and formula.is_confirmed(rows.held_out, MOST_EXCEPTIONS):
                ways.append(formula)
                break
    return sorted(ways, key=lambda way: (way.loose, _share_upset(way, ways, rows.held_out), *_awkwardness(way)))


def _share_upset(formula: Formula, ways: list[Formula], cells: np.ndarray) -> float:
    """How often new rows that are computed one way break another, to a tenth.

    A unit price that is computed from a total is rounded, and then it no longer gives that total.
    """
    own = complete_rows(cells[:_SEARCHED_ROWS, formula.members])
    for position in range(len(formula.sources)):
        own[:, position] = np.roll(own[:, position], position)
    own[:, -1] = formula.implied(own, len(formula.sources))
    others = (way.breaks(own[:, [formula.members.index(member) for member in way.members]]) for way in ways)
    return round(max(float(broken.mean()) for broken in others), 1)


def _tidied(
    rows: SearchRows, members: list[int], fit: TrimmedFit, family: type[Formula], leeway: float
) -> Formula | None:
    """The formula with the simplest numbers within `leeway` standard errors of the fit's."""
    coefficients = [_simplest(*pair) for pair in zip(fit.coefficients[:-1], leeway * fit.errors[:-1], strict=True)]
    if family is Monomial:
        coefficients = (2 * fit.coefficients[:-1]).round() / 2
        # A plain multiple of one column is found as a sum.
        if np.abs(coefficients).max() > _HIGHEST_POWER or coefficients.tolist() == [1]:
            return None
    if not np.all(coefficients):
        return None
    formula = make_formula(family, rows, members, np.asarray(coefficients).tolist(), float(family is Monomial))
    own = rows.cells[:, members][fit.inliers]
    misses = formula.misses(own)
    if family is Sum:
        formula.constant = _simplest(misses.mean(), leeway * (misses.std() / np.sqrt(len(misses)) + fit.errors[-1]))
        return formula
    targets = formula.columns[-1].quantities(own[:, -1])
    products = targets - misses
    if not (np.isfinite(products).all() and products.any()):
        return None
    factor = products @ targets / (products @ products)
    error = (targets - factor * products).std() / np.sqrt(products @ products)
    formula.constant = _simplest(factor, leeway * error + 1e-12 * abs(factor))
    return formula


def make_formula(
    family: type[Formula], rows: SearchRows, members: list[int], coefficients: list[float], constant: float
) -> Formula:
    """A formula with given numbers, and with what it needs to know about its members' ranges."""
    quantities = rows.quantities(members)
    formula = family(members, rows.of(members), coefficients, constant, np.nanstd(quantities, axis=0).tolist())
    if isinstance(formula, Sum) and clock_period(formula.columns[-1]):
        formula.centres = [_centre(*pair) for pair in zip(formula.columns, quantities.T, strict=True)]
    return formula


def _centre(column: Column, quantities: np.ndarray) -> float:
    """The middle of a clock's range. Other columns, such as delays, reach further up than down."""
    if clock_period(column) and isinstance(column, Numbers):
        return float(column.quantities(np.array([column.lower, column.upper])).mean())
    return float((np.nanmin(quantities) + np.nanmax(quantities)) / 2)


def _simplest(value: float, error: float) -> float:
    """The number with the fewest digits, or the whole part of 1, within some error of a value."""
    candidates = [0.0]
    for digits in range(1, 16):
        candidates.append(float(f"{value:.{digits}g}"))
        if 0 < abs(value) < 1:
            candidates.append(1 / round(float(f"{1 / value:.{digits}g}")))
    near = (candidate for candidate in candidates if abs(candidate - value) <= error)
    return next(near, float(value))


def _is_sharp(formula: Formula, cells: np.ndarray) -> bool:
    """Whether the misses are small beside the target's spread. Else rounding would excuse a mere trend."""
    own = complete_rows(cells[:, formula.members])
    misses = np.abs(formula.misses(own))
    return bool(np.quantile(np.nan_to_num(misses), 0.95) < (0.05 if formula.loose else 0.2) * formula.spreads[-1])


def _awkwardness(formula: Formula) -> tuple[bool, int]:
    """Best is a formula that leaves lists, round numbers and point masses to be drawn, and that only adds."""
    target = formula.columns[-1]
    subtractions = sum(coefficient < 0 for coefficient in formula.coefficients)
    if not isinstance(target, Numbers):
        return bool(subtractions), subtractions
    mostly_round = any(
        isinstance(transform, RoundNumbers) and transform.share_of_tens > 0.5 for transform in target.axis
    )
    return mostly_round or bool(subtractions and target.atoms), subtractions
