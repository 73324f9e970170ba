"""The density and the relations as one distribution over rows of cells.

The density has a variable for every column, derived ones too. A row is made in stages: draw the sources of some
relations, compute their targets, and draw on with those targets as evidence. So a relation holds exactly, and yet its
target still informs the other columns. Scores follow the same stages. If the density is a mixture, a row
goes through all the stages in one of its components.

Where a source is unknown and the target is known, the target's own variable stands in for the relation. That is
only as sharp as the density, so what is drawn from it is then repaired, or drawn again, until the relation holds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from torchtt.density import Density, Mixture
from torchtt.tabular.columns import Column, Numbers
from torchtt.tabular.relations.base import Relation
from torchtt.tabular.relations.dates import FINE_PARTS, DatePart
from torchtt.tabular.relations.formulas import Formula
from torchtt.tabular.relations.graph import Graph
from torchtt.tabular.relations.orders import Order
from torchtt.tabular.schema import log_shares, to_variables

Propose = Callable[[np.ndarray], np.ndarray]
"""From cells with NaN to a value for each of them."""

_REDRAWS = 4
# A redraw makes several copies of each faulty row, about this many rows in all.
_ROWS_IN_A_REDRAW = 1_000
_COPIES = (3, 50)
# An implausible value is a lesser fault than any broken relation.
_BROKEN = 1_000
_SECANT_STEPS = 4
_MOST_AIMED_COLUMNS = 3


def seed_from(rng: np.random.Generator) -> int:
    """A seed for torch's draws."""
    return int(rng.integers(2**31))


@dataclass
class Joint:
    """A distribution over rows of cells, in which NaN is unknown.

    Attributes:
        columns: The table's columns and then the hidden ones, one for each variable of the density.
        density: The density.
        graph: The relations.
    """

    columns: Sequence[Column]
    density: Density
    graph: Graph

    def variables(self, cells: np.ndarray) -> np.ndarray:
        """Cells as rows of the density."""
        return to_variables(self.columns, cells)

    @torch.no_grad()
    def log_density(self, cells: np.ndarray, least_share: float) -> np.ndarray:
        """Each row's log-density. An exception to a relation has at least the probability `least_share`."""
        x, terms = self.variables(cells), log_shares(self.columns, cells)
        total = np.zeros(len(cells))
        for relation in self.graph:
            broken = relation.breaks(cells[:, relation.members])
            total[broken] += np.log(max(relation.exceptions, least_share))
            if relation.computes:
                terms[broken, relation.target] += _log_width(relation.columns[-1], cells[broken, relation.target])

        log_shares_of_parts, parts = self._parts()

        def log_prob(shown: np.ndarray) -> np.ndarray:
            return np.stack([part.log_prob(np.where(shown, x, np.nan)).double().numpy() for part in parts])

        # The chain rule, in which a computed target joins the evidence without being paid for.
        by_part = log_shares_of_parts + total
        shown = np.zeros(cells.shape, dtype=bool)
        for stage in self.graph.stages():
            shown[:, [source for relation in stage for source in relation.sources]] = True
            before = log_prob(shown)
            for relation in stage:
                own = cells[:, relation.members]
                computed = ~np.isnan(relation.implied(own, len(relation.sources)) + own[:, -1]) & ~relation.breaks(own)
                shown[computed, relation.target] = True
                terms[computed, relation.target] = relation.log_share(own[computed])
            with np.errstate(invalid="ignore"):
                by_part += before - log_prob(shown)
        with np.errstate(invalid="ignore"):
            by_part += log_prob(np.array(True)) + terms.sum(1)
        # A signed density can be 0 at a row's evidence.
        return np.logaddexp.reduce(np.where(np.isnan(by_part), -np.inf, by_part))

    @torch.no_grad()
    def _parts(self) -> tuple[np.ndarray, list[Density]]:
        """The logs of the shares (k, 1) of the density's components, and the components."""
        if not isinstance(self.density, Mixture) or not self.density.nonnegative:
            return np.zeros((1, 1)), [self.density]
        shares, parts = zip(*self.density.terms(), strict=True)
        return torch.stack(shares).double().log().numpy()[:, None], list(parts)

    @torch.no_grad()
    def _proposer(self, cells: np.ndarray, rng: np.random.Generator) -> Propose:
        """Draws for these rows at any later stage, each from a component that is chosen by its known cells."""
        log_odds, parts = self._parts()
        if len(parts) > 1:
            x = self.variables(cells)
            # The rows of a sample all start alike.
            x = x[:1] if np.array_equal(x[1:], x[:-1], equal_nan=True) else x
            log_odds = log_odds + np.stack([part.log_prob(x).double().numpy() for part in parts])
        chosen = (log_odds + rng.gumbel(size=(len(parts), len(cells)))).argmax(0)

        def propose(rows: np.ndarray) -> np.ndarray:
            x = self.variables(rows)
            for number, part in enumerate(parts):
                if (own := chosen == number).any():
                    x[own] = part.impute(x[own], seed_from(rng)).double().numpy()
            return np.stack([column.drawn_cells(own, rng) for column, own in zip(self.columns, x.T, strict=True)], 1)

        return propose

    def draw(self, cells: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The rows with their unknown cells drawn, and whether the drawn cells of each break a relation after all."""
        cells = cells.copy()
        self.graph.propagate(cells)
        drawn = self.complete(cells, self._proposer(cells, rng), rng, force=False)
        faults = self._faults(cells, drawn)
        for redraws_left in reversed(range(_REDRAWS)):
            rows = np.flatnonzero(faults >= (1 if redraws_left else _BROKEN))
            if not len(rows):
                break
            copies = int(np.clip(_ROWS_IN_A_REDRAW // len(rows), *_COPIES))
            repeated = cells[rows].repeat(copies, axis=0)
            tried = self.complete(repeated, self._proposer(repeated, rng), rng, force=not redraws_left)
            tried_faults = self._faults(repeated, tried)
            best = copies * np.arange(len(rows)) + tried_faults.reshape(-1, copies).argmin(1)
            better = tried_faults[best] < faults[rows]
            drawn[rows[better]], faults[rows[better]] = tried[best[better]], tried_faults[best[better]]
        return drawn, faults >= _BROKEN

    def complete(self, cells: np.ndarray, propose: Propose, rng: np.random.Generator, force: bool) -> np.ndarray:
        """One attempt to fill the unknown cells so that all relations hold.

        Args:
            cells: The rows.
            propose: Gives values for the cells that no relation settles.
            rng: For repairs that have a choice.
            force: Whether to make the repairs too that distort the distribution.
        """
        filled, proposals = self._in_stages(cells, propose, rng, force)
        for relation in self.graph:
            if isinstance(relation, Formula):
                self._aim(relation, cells, filled, proposals, partial(self._replay, rng=rng, force=force))
        return filled

    def _in_stages(
        self, cells: np.ndarray, propose: Propose, rng: np.random.Generator, force: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The filled rows, and the proposals that went into them."""
        filled, used = cells.copy(), cells.copy()
        for stage in self.graph.stages():
            sources = np.isin(np.arange(len(self.columns)), [source for each in stage for source in each.sources])
            movable = np.isnan(filled) & sources
            if movable.any():
                proposals = propose(filled)
                used = np.where(np.isnan(filled), proposals, used)
                filled[movable] = proposals[movable]
                _follow_fine_parts(stage, filled, proposals, movable, rng)
                self._keep_orders(filled, movable, rng, force)
                _repair_sources(stage, filled, movable, rng, force)
            self.graph.propagate(filled)
        proposals, movable = propose(filled), np.isnan(filled)
        filled[movable] = proposals[movable]
        self._keep_orders(filled, movable, rng, force)
        return filled, np.where(movable, proposals, used)

    def _keep_orders(self, cells: np.ndarray, movable: np.ndarray, rng: np.random.Generator, force: bool) -> None:
        for order in self.graph:
            if isinstance(order, Order):
                _mend(order, order.repair if force else order.reflect, cells, movable, rng)

    def _replay(self, cells: np.ndarray, proposals: np.ndarray, rng: np.random.Generator, force: bool) -> np.ndarray:
        return self._in_stages(cells, lambda _: proposals, rng, force)[0]

    def _aim(
        self,
        formula: Formula,
        cells: np.ndarray,
        filled: np.ndarray,
        proposals: np.ndarray,
        replay: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        """Mend, in place, a formula whose sources were all fixed by other relations before its turn came.

        With only the total known of net + tax, where the tax is a fifth of the net, no one source can make up for
        it. So the secant method moves one of the proposals from which the sources were computed.
        """
        if not formula.breaks(filled[:, formula.members]).any():
            return
        free = self.graph.ancestors(formula.sources) - self.graph.computing.keys()
        for place in sorted(place for place in free if isinstance(self.columns[place], Numbers))[:_MOST_AIMED_COLUMNS]:
            rows = np.flatnonzero(formula.breaks(filled[:, formula.members]) & np.isnan(cells[:, place]))
            if not len(rows):
                continue
            column, tried = self.columns[place], proposals[rows]
            last, last_miss = column.quantities(tried[:, place]), formula.misses(filled[rows[:, None], formula.members])
            guess = last + 0.01 * np.abs(last) + 20 * column.resolution
            for _ in range(_SECANT_STEPS):
                tried[:, place] = column.nearest_cells(guess)
                result = replay(cells[rows], tried)
                better = self._faults(cells[rows], result) < self._faults(cells[rows], filled[rows])
                filled[rows[better]], proposals[rows[better]] = result[better], tried[better]
                miss = formula.misses(result[:, formula.members])
                with np.errstate(all="ignore"):
                    move = np.nan_to_num(miss * (guess - last) / (miss - last_miss), posinf=0, neginf=0)
                last, last_miss, guess = guess, miss, guess - move

    def _faults(self, cells: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """How badly each row was filled. What its known cells break by themselves does not count."""
        unknown = np.isnan(cells)
        faults = np.zeros(len(cells), dtype=int)
        for relation in self.graph:
            own, drawn = filled[:, relation.members], unknown[:, relation.members]
            faults += _BROKEN * (relation.breaks(own) & drawn.any(1))
            faults += relation.is_unheard_of(own) & drawn[:, :-1].any(1)
            for position, column in enumerate(relation.columns):
                faults += drawn[:, position] & ~column.is_plausible(own[:, position])
        return faults


def _mend(
    relation: Relation,
    change: Callable[..., np.ndarray],
    cells: np.ndarray,
    movable: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Apply one of a relation's methods, in place, to the `movable` cells of the rows that break it."""
    own, free = cells[:, relation.members], movable[:, relation.members]
    rows = np.flatnonzero(relation.breaks(own) & free.any(1))
    if len(rows):
        cells[rows[:, None], relation.members] = change(own[rows], free[rows], rng)


def _repair_sources(
    stage: Sequence[Relation], cells: np.ndarray, movable: np.ndarray, rng: np.random.Generator, force: bool
) -> None:
    """Make proposed sources agree with the targets that are known."""
    # Setting a date's day may push it into another month, which a second round sets right.
    for relation in [*stage, *(part for part in stage if isinstance(part, DatePart))]:
        if force or relation.repairs_fairly:
            _mend(relation, relation.repair, cells, movable, rng)
        if isinstance(relation, Formula):
            movable[:, relation.sources] &= np.isnan(cells[:, relation.target, None])


def _follow_fine_parts(
    stage: Sequence[Relation], cells: np.ndarray, proposals: np.ndarray, movable: np.ndarray, rng: np.random.Generator
) -> None:
    """Move proposed dates to the proposed weekday and hour, whose dependences the date's own variable cannot hold."""
    for part in stage:
        if isinstance(part, DatePart) and part.part in FINE_PARTS:
            unknown = np.isnan(cells[:, part.target])
            cells[unknown, part.target] = proposals[unknown, part.target]
            _mend(part, part.repair, cells, movable, rng)
            cells[unknown, part.target] = np.nan


def _log_width(column: Column, cells: np.ndarray) -> np.ndarray:
    """What turns the density of a real into a probability, as a computed target has, whatever the column's unit."""
    if not isinstance(column, Numbers) or column.step:
        return np.zeros(len(cells))
    return np.log(column.width or 1e-9 * np.abs(cells) + 1e-300) + np.zeros(len(cells))
