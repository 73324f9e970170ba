"""A leaf over several strongly tied continuous variables."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtt._support.recompute import recomputed
from torchtt._support.tracing import can_read_values, full_precision, is_traced
from torchtt.bases.base import Moments
from torchtt.bases.features import DenseFeatures
from torchtt.bases.law import Law, shares, uniform
from torchtt.bases.warp import Warp, Warps
from torchtt.leaves.base import Leaf, LeafEM
from torchtt.leaves.normal.atoms import Atoms
from torchtt.leaves.normal.drawing import draw_scores
from torchtt.leaves.normal.em import BlockEM
from torchtt.leaves.normal.integrals import box_probabilities, warped_moments
from torchtt.leaves.normal.laws import Laws, cholesky, floored_exp
from torchtt.leaves.normal.line import NormalMixtureLaw
from torchtt.leaves.normal.patterns import pattern_numbers
from torchtt.leaves.normal.rows import Expectation, Parameters, ScoredRows
from torchtt.leaves.normal.shared import SharedLaws
from torchtt.leaves.normal.statistics import Shrinkage
from torchtt.leaves.normal.traced import traced_log_densities
from torchtt.leaves.normal_components import NormalComponents

# Above this many numbers, an evaluation is repeated for its gradient rather than held in memory for it.
_NUMBERS_HELD_FOR_GRADIENTS = 2**21
_LEAST_WEIGHT = 1e-300
_CPU = torch.device("cpu")


class GaussianBlock(Leaf):
    """N densities over k tied variables: normal laws of the variables' scores, with heavy tails and point masses.

    Strong ties between continuous variables need very high ranks, and a few covariances describe them at once.
    Densities, marginals, conditionals and samples are in closed form for any pattern of gaps. Moments, and boxes that
    bound several of the block's variables, are integrated numerically.

    `fit_likelihood` finds and fits blocks. To build one yourself, `from_covariances` is the easiest way. The
    parameters are unconstrained, so any step of an optimiser leaves valid densities.

    Args:
        warps: For each variable, the knots and the scores of the monotone map from its values to its scores.
        means: Those of the scores, of shape (N, k).
        factors: The Cholesky factors of the scores' covariances with the log of their diagonal, of shape (N, k, k).
        log_scales: With shape (N, S), each law becomes a mixture of S normal laws whose covariances are multiplied
            by the exponentials of these. That gives it heavy tails.
        scale_logits: The logits of those mixtures' weights, of shape (N, S).
        atoms: For each variable, the values at which it has point masses. There its density is a probability.
        atom_logits: Each law's log-odds of each of the A atoms against its variable being smooth, of shape (N, A).
        shrinkage: The pseudo-rows with which EM pulls a covariance towards the pooled one, that one towards its
            diagonal, and a covariance towards its own diagonal, under the names ``pooled``, ``pooled_diagonal``
            and ``diagonal``.
        frozen: Whether EM leaves the block as it is.

    Raises:
        ValueError: If the shapes disagree, or a warp is not increasing.

    Example:
        >>> from torchtt import TreeDensity
        >>> block = GaussianBlock.from_covariances(None, torch.zeros(1, 2), torch.tensor([[[1, 0.9], [0.9, 1]]]))
        >>> model = TreeDensity.random([block, block])
        >>> round(model.condition({0: 1.0}).mean().item(), 3)
        0.9
    """

    warp_knots: Tensor
    warp_scores: Tensor
    atom_variables: Tensor
    atom_values: Tensor
    constants = ("atom_variables", "atom_values")

    def __init__(
        self,
        warps: Sequence[Sequence[Sequence[float]]] | Tensor,
        means: Tensor,
        factors: Tensor,
        log_scales: Tensor | None = None,
        scale_logits: Tensor | None = None,
        atoms: Sequence[Sequence[float]] | None = None,
        atom_logits: Tensor | None = None,
        shrinkage: dict[str, float] | None = None,
        frozen: bool = False,
    ) -> None:
        k = len(warps)
        super().__init__(k)
        if means.ndim != 2 or means.shape[1] != k or factors.shape != (*means.shape, k) or not means.numel():
            raise ValueError(f"a GaussianBlock over {k} variables needs means (N, {k}) and factors (N, {k}, {k})")
        table = Warps.from_table(warps) if isinstance(warps, Tensor) else Warps.of([Warp(*warp) for warp in warps])
        masses = Atoms.of(atoms or [[]] * k, _CPU)
        _check_extras(len(means), k, log_scales, scale_logits, masses, atom_logits)
        self.means = _parameter(means)
        self.factors = _parameter(factors)
        self.log_scales = None if log_scales is None else _parameter(log_scales)
        self.scale_logits = None if scale_logits is None else _parameter(scale_logits)
        self.atom_logits = _parameter(atom_logits) if atom_logits is not None and len(masses) else None
        self._given_warps = table
        self.register_buffer("warp_knots", table.knots.to(means.device, copy=True))
        self.register_buffer("warp_scores", table.scores.to(means.device, copy=True))
        self._set_constant("atom_variables", masses.variables, means.device)
        self._set_constant("atom_values", masses.values, means.device)
        self.shrinkage = Shrinkage(**(shrinkage or {}))
        self.frozen = frozen
        self._remembered: tuple[list[Tensor], Parameters] | None = None

    @classmethod
    def from_covariances(cls, warps: Sequence[Warp] | None, means: Tensor, covariances: Tensor) -> GaussianBlock:
        """A block of plain normal laws.

        Args:
            warps: One for each variable, or None for laws in the variables' own units.
            means: Shape (N, k).
            covariances: Shape (N, k, k).
        """
        laws = Laws.normal(means, torch.linalg.cholesky(covariances.detach()))
        return cls.from_laws(laws, None if warps is None else Warps.of(warps))

    @classmethod
    def from_laws(cls, laws: Laws, warps: Warps | None = None, **others: Any) -> GaussianBlock:
        """A block with the given laws of its scores.

        Args:
            laws: The means, Cholesky factors, scales and weights.
            warps: The maps to the scores, or None for laws in the variables' own units.
            **others: The constructor's arguments from ``atoms`` on.
        """
        warps = warps or Warps.identity(laws.width, _CPU)
        factors = laws.factors.detach().clone(memory_format=torch.contiguous_format)
        factors.diagonal(dim1=1, dim2=2).log_()
        if laws.scales.shape[1] > 1 or (can_read_values(laws.scales) and (laws.scales != 1).any()):
            others |= {"log_scales": laws.scales.log(), "scale_logits": laws.weights.clamp_min(_LEAST_WEIGHT).log()}
        return cls(warps.table(), laws.means, factors, **others)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new means for laws of unit covariance, and restore the warps that the block was built or loaded with."""
        self.warp_knots.copy_(self._given_warps.knots)
        self.warp_scores.copy_(self._given_warps.scores)
        for parameter in self.parameters():
            parameter.zero_()
        # Equal laws, or equal scales, would get equal gradients and never part.
        self.means.normal_()
        if self.log_scales is not None:
            self.log_scales.normal_()

    @property
    def size(self) -> int:
        return len(self.means)

    @property
    def complexity(self) -> int:
        width = self.means.shape[1]
        above_diagonal = self.size * width * (width - 1) // 2
        return super().complexity - above_diagonal

    @property
    def warps(self) -> list[Warp]:
        """Each variable's map to its scores."""
        return self._warps.singles()

    @property
    def atoms(self) -> list[list[float]]:
        """For each variable, the values with point masses; an empty list if the block has none at all."""
        atoms = Atoms(self.atom_variables, self.atom_values, len(self.columns))
        return atoms.by_variable() if len(atoms) else []

    @property
    def has_point_masses(self) -> bool:
        return bool(len(self.atom_values))

    @property
    def _warps(self) -> Warps:
        return Warps(self.warp_knots, self.warp_scores)

    @property
    def _atoms(self) -> Atoms:
        device = self.warp_knots.device
        return Atoms(self.atom_variables.to(device), self.atom_values.to(device), len(self.warp_knots))

    def arguments(self) -> dict[str, Any]:
        found = {"warps": self._warps.table(), "shrinkage": dataclasses.asdict(self.shrinkage), "frozen": self.frozen}
        for name in ("means", "factors", "log_scales", "scale_logits", "atom_logits"):
            if getattr(self, name) is not None:
                found[name] = getattr(self, name).detach()
        return found | {"atoms": self.atoms}

    def extra_repr(self) -> str:
        scales = 1 if self.log_scales is None else self.log_scales.shape[1]
        return f"{super().extra_repr()}, scales={scales}, atoms={len(self.atom_values)}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_remembered": None}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **options: Any) -> None:
        for name in ("warp_knots", "warp_scores"):
            own = self.get_buffer(name)
            # Two fits seldom have equally many knots.
            stored = state_dict.get(prefix + name, own)
            if stored.ndim == 2 and len(stored) == len(own) and stored.shape != own.shape:
                setattr(self, name, own.new_empty(stored.shape))
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)
        if f"{prefix}warp_knots" in state_dict:
            self._keep_warps()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A block that was pickled by version 0.2 has its warps in the buffers alone, and one of 0.1 is made anew.
        if "_given_warps" not in state and hasattr(self, "warp_knots"):
            self._keep_warps()

    def _keep_warps(self) -> None:
        """Copy the warps for `reset_parameters`."""
        if can_read_values(self.warp_knots):
            self._given_warps = Warps.from_table(self._warps.table().cpu())

    def _raw(self) -> list[Tensor]:
        """The parameters, with constants in place of those that the block lacks."""
        zeros = self.means.new_zeros(self.size, 1)
        optional = ((self.log_scales, zeros), (self.scale_logits, zeros), (self.atom_logits, zeros[:, :0]))
        return [self.means, self.factors, *(default if own is None else own for own, default in optional)]

    def _constrained(self, raw: Sequence[Tensor]) -> Parameters:
        means, factors, log_scales, scale_logits, atom_logits = (part.double() for part in raw)
        factors = factors.tril(-1) + factors.diagonal(dim1=1, dim2=2).exp().diag_embed()
        laws = Laws(means, factors, log_scales.exp(), scale_logits.softmax(1).clamp_min(_LEAST_WEIGHT))
        if not atom_logits.shape[1]:
            return Parameters(laws, atom_logits)
        return Parameters(laws, self._atoms.log_probabilities(atom_logits))

    def _current(self, *inputs: Tensor, raw: Sequence[Tensor] | None = None) -> Parameters:
        """The laws in float64. Their inverses cost k³ each, so they are remembered while nothing needs a gradient."""
        raw = raw or self._raw()
        if is_traced() or raw[0].is_meta or _need_gradients(*raw, *inputs):
            return self._constrained(raw)
        remembered = self._remembered
        if remembered is None or not all(map(_identical, remembered[0], raw)):
            copies = [part.detach().clone() for part in raw]
            remembered = self._remembered = (copies, self._constrained(copies))
        return remembered[1]

    def _scored(self, x: Tensor) -> ScoredRows:
        return ScoredRows.of(x, self._warps, self._atoms)

    def laws(self) -> tuple[Tensor, Tensor]:
        """The means (N, k) of the scores, and their covariances (N, k, k) at scale 1, in float64."""
        laws = self._constrained(self._raw()).laws
        return laws.means, laws.covariances

    def scores(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The scores of some rows.

        Args:
            x: Float64 rows of shape (k, n).

        Returns:
            The scores (k, n), which are 0 at gaps and atoms, and the log of the other entries' Jacobian (n,).
        """
        rows = self._scored(x)
        return rows.scores.nan_to_num(0.0), rows.log_jacobian

    def log_values(self, x: Tensor) -> Tensor:
        """The N log-densities of the observed entries.

        Args:
            x: Float64 rows of shape (k, n), with NaN for gaps.

        Returns:
            Shape (N, n).
        """
        raw = self._raw()
        with full_precision(x.device):
            if is_traced() or not _need_gradients(x, *raw):
                return self._log_values(x, *raw)
            if (raw[0].numel() + raw[2].numel()) * x.shape[1] + raw[1].numel() < _NUMBERS_HELD_FOR_GRADIENTS:
                return self._log_values(x, *raw)
            return recomputed(self._log_values, x, *raw)

    def _log_values(self, x: Tensor, *raw: Tensor) -> Tensor:
        parameters = self._current(x, raw=raw)
        rows = self._scored(x)
        if not is_traced():
            return Expectation(parameters, rows, torch.float64).log_values + rows.log_jacobian
        log_outcomes = parameters.log_outcomes @ rows.outcomes.double()
        return traced_log_densities(parameters.laws, rows.scores) + log_outcomes + rows.log_jacobian

    def features(self, x: Tensor, dtype: torch.dtype) -> DenseFeatures:
        log_values = self.log_values(x)
        peak = log_values.detach().amax(0)
        log_scale = torch.where(x.isinf().any(0), -math.inf, peak)
        return DenseFeatures(floored_exp(log_values - peak).to(dtype), log_scale)

    def _outcome_probabilities(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """Each law's probabilities (N, A) of the atoms, and (N, k) of the variables being smooth."""
        probabilities = parameters.log_outcomes.exp()
        count = len(self.atom_values)
        if not count:
            return probabilities, torch.ones_like(parameters.laws.means)
        return probabilities[:, :count], probabilities[:, count:]

    def box(self, low: Tensor, high: Tensor) -> Tensor:
        parameters = self._current(low, high)
        atoms = self._atoms
        at_atoms, smooth = self._outcome_probabilities(parameters)
        bounded = (low > -math.inf) | (high < math.inf)
        # The largest finite values have scores in the hundreds, which is as good as infinite.
        lower, upper = (self._warps.forward(bound.nan_to_num())[0] for bound in (low, high))
        inside = (low[atoms.variables] < atoms.values[:, None]) & (atoms.values[:, None] <= high[atoms.variables])
        numbers = pattern_numbers(bounded)
        order = numbers.argsort(stable=True)
        masses = []
        for rows in order.split(numbers.bincount().tolist()):
            variables = bounded[:, rows[0]].nonzero()[:, 0].tolist()
            atom_masses = atoms.total(at_atoms[:, :, None] * inside[:, rows])[:, variables]
            bounds = (lower[variables][:, rows], upper[variables][:, rows])
            masses.append(box_probabilities(parameters.laws, variables, *bounds, smooth[:, variables], atom_masses))
        return torch.cat(masses, 1)[:, order.argsort()]

    def moments(self) -> Moments:
        parameters = self._current()
        atoms = self._atoms
        centre = self._warps.inverse(parameters.laws.centre[:, None])[:, 0]
        first, second = warped_moments(parameters.laws, self._warps, centre)
        if len(atoms):
            at_atoms, smooth = self._outcome_probabilities(parameters)
            offsets = atoms.values - centre[atoms.variables]
            squares = smooth * second.diagonal(dim1=1, dim2=2) + atoms.total(at_atoms * offsets.square())
            covariances = _outer(smooth) * (second - _outer(first))
            first = smooth * first + atoms.total(at_atoms * offsets)
            second = (covariances + _outer(first)).diagonal_scatter(squares, dim1=1, dim2=2)
        return Moments(centre, first.new_ones(self.size), first.T, second.permute(1, 2, 0))

    def law(self, matrix: Tensor, weights: Tensor, x: Tensor, position: int) -> Law:
        x = x.index_fill(0, torch.tensor([position], device=x.device), math.nan)
        parameters = self._current(x, matrix, weights)
        expectation = Expectation(parameters, self._scored(x), torch.float64)
        log_values = expectation.log_values
        probabilities = shares((matrix @ weights) * floored_exp(log_values - log_values.detach().amax(0)))
        at_atoms, smooth = self._outcome_probabilities(parameters)
        own = self.atom_variables == position
        atoms = (self.atom_values[own], at_atoms[:, own].T @ probabilities)
        means, variances = expectation.given.predictions([position])
        deviations = (variances[:, 0].clamp_min(_LEAST_WEIGHT) * parameters.laws.scales[:, :, None]).sqrt()
        components = (probabilities * smooth[:, position, None])[:, None] * expectation.given.scale_weights()
        means = means.expand_as(deviations).flatten(0, 1)
        warp = self._warps.select([position])
        return NormalMixtureLaw(components.flatten(0, 1), means, deviations.flatten(0, 1), warp, atoms)

    @torch.no_grad()
    def draw(self, functions: Tensor, x: Tensor, generator: torch.Generator | None) -> Tensor:
        parameters = self._current()
        drawn = self._warps.inverse(draw_scores(parameters.laws, functions, self._scored(x).scores, generator))
        if len(self.atom_values):
            drawn = self._atoms.draw(
                self._outcome_probabilities(parameters)[0][functions].T, uniform(x, generator), drawn
            )
        return torch.where(x.isnan(), drawn, x)

    @torch.no_grad()
    def restricted(self, evidence: Tensor, kept: list[int]) -> GaussianBlock:
        parameters = self._current()
        given = Expectation(parameters, self._scored(evidence), torch.float64).given
        means, covariances = given.predictions(kept)
        laws = Laws(means[..., 0], cholesky(covariances[..., 0]), parameters.laws.scales, given.scale_weights()[..., 0])
        others: dict[str, Any] = {"shrinkage": dataclasses.asdict(self.shrinkage), "frozen": self.frozen}
        if self.atom_logits is not None:
            values = self.atoms
            places = torch.cat([(self.atom_variables == position).nonzero()[:, 0] for position in kept])
            others |= {"atoms": [values[position] for position in kept], "atom_logits": self.atom_logits[:, places]}
        return GaussianBlock.from_laws(laws, self._warps.select(kept), **others).to(self.means.dtype)

    def given(self, x: Tensor, kept: list[int]) -> GaussianBlock:
        """The block over some of the variables, with each law conditioned on one row.

        Args:
            x: The row, of shape (k, 1).
            kept: The positions of the variables that stay.
        """
        return self.restricted(x.index_fill(0, torch.tensor(kept, device=x.device), math.nan), kept)

    def as_normal_mixture(self) -> NormalComponents | None:
        if self.has_point_masses:
            return None
        laws = self._constrained(self._raw()).laws
        shared = SharedLaws(laws.means, laws.factors, laws.scales.log(), laws.weights.log())
        return NormalComponents(self.columns, shared, self._warps)

    def start_em(self, sample: Tensor, dtype: torch.dtype) -> LeafEM | None:
        if self.frozen:
            return None
        parameters = self._constrained([part.detach() for part in self._raw()])
        return BlockEM.of(parameters, self._warps, self._atoms, self.shrinkage, sample, dtype, block_of)


def block_of(parameters: Parameters, warps: Warps, atoms: Atoms, shrinkage: Shrinkage) -> GaussianBlock:
    """The leaf with the parameters that EM has found. Outcomes after those of the atoms are ignored."""
    others: dict[str, Any] = {"shrinkage": dataclasses.asdict(shrinkage)}
    if len(atoms):
        others |= {"atoms": atoms.by_variable(), "atom_logits": atoms.logits(parameters.log_outcomes)}
    return GaussianBlock.from_laws(parameters.laws, warps, **others)


def _check_extras(
    size: int, width: int, log_scales: Tensor | None, logits: Tensor | None, atoms: Atoms, atom_logits: Tensor | None
) -> None:
    shapes = {None if part is None else tuple(part.shape) for part in (log_scales, logits)}
    shape = shapes.pop()
    if shapes or (shape is not None and (len(shape) != 2 or shape[0] != size or not shape[1])):
        raise ValueError(f"log_scales and scale_logits must both have one shape ({size}, S), or both be left out")
    if atoms.width != width:
        raise ValueError(f"atoms needs one list of values for each of the block's {width} variables")
    if len(atoms) and (atom_logits is None or atom_logits.shape != (size, len(atoms))):
        raise ValueError(f"a block with {len(atoms)} atoms needs atom_logits of shape ({size}, {len(atoms)})")


def _parameter(values: Tensor) -> nn.Parameter:
    return nn.Parameter(values.detach().clone(memory_format=torch.contiguous_format))


def _need_gradients(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _identical(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and first.dtype == second.dtype and torch.equal(first, second)


def _outer(vectors: Tensor) -> Tensor:
    return vectors[:, :, None] * vectors[:, None]
