"""An exact density as one line of a deep network."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.hooks import RemovableHandle

from torchtt._support.limits import require_memory
from torchtt._support.tracing import full_precision, is_traced
from torchtt.bases import Basis, LineBasis
from torchtt.bases.base import whole_number
from torchtt.density import TreeDensity
from torchtt.density.distribution import Support
from torchtt.density.inputs import as_points
from torchtt.layer.distribution import LayerDistribution, Source, outside_support
from torchtt.layer.online import OnlineEM
from torchtt.layer.parameters import ContextComponents, FreeComponents
from torchtt.layer.units import Units
from torchtt.learn.group import Group

Features = int | Sequence[Basis | int | None]
LogProbHook = Callable[["DensityLayer", Tensor, Tensor], None]

_REAL = Support(-math.inf, math.inf, discrete=False, has_point_masses=False)
# Fewer real variables can afford more components: pairs of the most variables and the default number.
_COMPONENTS = ((32, 64), (128, 32), (256, 16), (512, 8), (1024, 4), (math.inf, 2))
# With a context, a handful of variables needs few. Beyond ten, each component's correlations take too many outputs.
_COMPONENTS_WITH_A_CONTEXT = ((5, 16), (10, 32), (128, 16), (256, 8), (512, 4), (math.inf, 2))
# Listed variables are tied only through hidden states, so they get this many if the covariances then fit in memory.
_COMPONENTS_FOR_LISTED = 16
_MOST_COVARIANCE_ENTRIES = 2**24
# Each node of their network costs the square of this.
_MOST_STATES = 32
_HIDDEN_LAYERS, _NARROWEST_HIDDEN, _WIDEST_HIDDEN = 3, 64, 256
# The rows that are evaluated at once hold about this many numbers in each intermediate result.
_NUMBERS_AT_ONCE = 2**21
_FEWEST_ROWS_AT_ONCE = 256
# The units are measured on at most this many rows of each process.
_MOST_MEASURED_ROWS = 4096


class DensityLayer(nn.Module):
    """A density p(x), or p(x | context), that trains with the network around it.

    Calling the layer returns a `LayerDistribution`, as calling one of zuko's flows returns a distribution. It is
    normalised after every step, integrates NaN out, and has exact marginals and conditionals.

    The density is a mixture. In each component the real variables follow a heavy-tailed law with correlations, and
    those with a basis a tree tensor network. The first training batch sets the variables' units, so they need no
    scaling.

    Args:
        features: The number of real variables, or a list. In a list, a basis of densities such as `Categorical` or
            `Spline` stands for one variable, a whole number for that many real ones, and None for one real one.
        context: The number of context features, or 0 for none.
        components: The number of components. By default it falls from 64, or 16 to 32 with a context, to 2 as the
            real variables become more.
        hidden_features: The widths of the hidden layers that read the context. By default there are three, of 64 to
            256 units.
        momentum: The least weight of a new batch in `update`. By default the weight falls while the data keep their
            distribution, and rises when they drift.
        seed: Of the first parameters. By default it is drawn from the global generator, as other modules' weights are.

    Attributes:
        features: The number of variables.
        context: The number of context features.
        components: The number of components.

    Raises:
        ValueError: If an argument is out of range, or a basis does not consist of densities.

    Example:
        >>> head = DensityLayer(3, context=8)
        >>> law = head(torch.randn(5, 8))
        >>> tuple(law.log_prob(torch.randn(5, 3)).shape), tuple(law.sample((100,)).shape)
        ((5,), (100, 5, 3))
    """

    def __init__(
        self,
        features: Features,
        context: int = 0,
        *,
        components: int | None = None,
        hidden_features: Sequence[int] | None = None,
        momentum: float | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        bases = _as_bases(features)
        self.features, self.context = len(bases), whole_number("context", context, 0)
        width = bases.count(None)
        if components is None:
            components = _default_components(bases, self.context)
        self.components = whole_number("components", components, 1)
        if momentum is not None and not 0 < momentum <= 1:
            raise ValueError(f"momentum must be above 0 and at most 1, or None, got {momentum!r}")
        covariances = 1 if self.context else self.components
        require_memory(covariances * width**2, f"a layer of {width} real variables", "use fewer features or components")
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        generator = torch.Generator().manual_seed(seed)
        self.mixture: FreeComponents | ContextComponents
        self.statistics: OnlineEM | None = None
        if self.context:
            hidden = _hidden_widths(hidden_features, self.features)
            self.mixture = ContextComponents(bases, self.components, self.context, hidden, generator)
        else:
            self.mixture = FreeComponents(bases, self.components, generator)
            self.statistics = OnlineEM(self.mixture, momentum)
        self._supports = [_REAL if basis is None else Support.of(basis) for basis in bases]
        self._chunk = max(_FEWEST_ROWS_AT_ONCE, _NUMBERS_AT_ONCE // self.mixture.numbers_for_a_row)
        self._log_prob_hooks: dict[int, LogProbHook] = OrderedDict()
        self.to(torch.get_default_device())

    def extra_repr(self) -> str:
        return f"features={self.features}, context={self.context}, components={self.components}"

    @property
    def _like(self) -> Tensor:
        """A tensor with the layer's dtype and device."""
        if isinstance(self.mixture, FreeComponents):
            return self.mixture.log_weights
        return self.mixture.network.start

    def forward(self, c: Any = None, validate_args: bool | None = None) -> LayerDistribution:
        """The distribution of the variables.

        Args:
            c: Contexts of shape (..., context), or None for a layer without a context.
            validate_args: Whether ``log_prob`` refuses a value that its variable cannot take, rather than giving
                -inf. NaN always passes. By default, as torch is set.

        Returns:
            A distribution with event shape (features,), whose batch shape is the contexts' (...).

        Raises:
            ValueError: If the context is missing, unexpected, of another width, or not finite.
        """
        wrapper = _running_ddp()
        features, shape = self._read_context(c, wrapper, may_measure=True)
        source = Source(
            components=self.mixture,
            before_scoring=partial(self._measure_variables, wrapper),
            after_scoring=self._report,
            features=features,
            context_shape=shape,
            supports=self._supports,
            chunk=self._chunk,
            # Half precision holds neither a log-density nor the number of a category.
            dtype=torch.promote_types(self._like.dtype, torch.float32),
            device=self._like.device,
        )
        return LayerDistribution(source, shape, validate_args=validate_args)

    def update(self, x: Any, distributed: bool | None = None) -> None:
        """Take one closed-form step of online EM on a batch.

        It needs no optimiser, records no gradients, and may come between a forward and a backward pass. The first
        call starts the components from its rows. It works in either mode, so inside a ``forward`` guard it with
        ``if self.training``.

        Args:
            x: Rows of shape (..., features). NaN means "not observed".
            distributed: Whether the batches of all processes count as one; then each of them must call this. By
                default they do when a process group is running.

        Raises:
            ValueError: If the layer has a context, or x holds an infinity or a value that its variable cannot take.
                The layer is then left as it was, in every process.
        """
        if self.statistics is None:
            raise ValueError("update needs a layer without a context; train this one by the gradients of log_prob")
        # The step branches on its data, so compiled code must leave it alone.
        step = torch.compiler.disable(_update) if torch.compiler.is_compiling() else _update
        step(self, self.statistics, x, Group(distributed))

    @torch.no_grad()
    def density(self, c: Any = None) -> TreeDensity:
        """A copy of the present density as an ordinary model, with every query and `torchtt.save`.

        Args:
            c: One context, of shape (context,) or (1, context), or None for a layer without a context.

        Returns:
            A model in the user's units that shares nothing with the layer.

        Raises:
            ValueError: If there is more than one context.
        """
        features, shape = self._read_context(c, None, may_measure=False)
        if math.prod(shape) != 1:
            raise ValueError(
                f"density takes one context, but got a batch of shape {shape}; "
                "for a batch, layer(c) has marginal, condition, quantile and impute"
            )
        with full_precision(self._like.device):
            return self.mixture()(features).density().to(torch.promote_types(self._like.dtype, torch.float32))

    @torch.no_grad()
    def component_weights(self, c: Any = None) -> Tensor:
        """The probabilities of the components.

        Args:
            c: Contexts of shape (..., context), or None for a layer without a context.

        Returns:
            A tensor of shape (..., components).
        """
        features, shape = self._read_context(c, None, may_measure=False)
        return self.mixture()(features).log_weights.exp().T.reshape(*shape, self.components)

    @property
    def update_rows(self) -> float:
        """The effective number of rows that `update` remembers. It is 0 before the first call."""
        return 0.0 if self.statistics is None else self.statistics.rows

    def register_log_prob_hook(self, hook: LogProbHook) -> RemovableHandle:
        """Watch the rows that the layer scores or is updated with, outside compiled code.

        Args:
            hook: Is called as ``hook(layer, x, log_prob)``, with detached tensors.

        Returns:
            A handle whose ``remove()`` ends the calls.
        """
        handle = RemovableHandle(self._log_prob_hooks)
        self._log_prob_hooks[handle.id] = hook
        return handle

    def _report(self, x: Tensor, log_prob: Tensor) -> None:
        if not is_traced():
            for hook in list(self._log_prob_hooks.values()):
                hook(self, x.detach(), log_prob.detach())

    def _read_context(
        self, c: Any, wrapper: DistributedDataParallel | None, may_measure: bool
    ) -> tuple[Tensor | None, tuple[int, ...]]:
        """The contexts' features (f, n), and the shape of their batch."""
        if not isinstance(self.mixture, ContextComponents):
            if c is not None:
                raise ValueError("this layer has no context; call layer().log_prob(x), or build it with context=...")
            return None, ()
        if c is None:
            raise ValueError(f"this layer needs a context of shape (..., {self.context}); call layer(c)")
        contexts = as_points(c, self.context, self._like.device, "the context")
        if not is_traced() and not contexts.is_meta and not contexts.isfinite().all():
            raise ValueError("the context holds NaN or an infinity; only the variables may have gaps, so fill these in")
        rows = contexts.reshape(-1, self.context)
        units = self.mixture.network.units
        if may_measure and self._is_learning() and not units.is_settled:
            # A network's output may start tiny and then grow, so it is never enlarged.
            _measure(units, rows.T, wrapper, least_scale=1.0 if rows.requires_grad else 0.0)
        return self.mixture.network(rows), tuple(contexts.shape[:-1])

    def _measure_variables(self, wrapper: DistributedDataParallel | None, rows: Tensor) -> None:
        units = self.mixture.units
        if units is not None and self._is_learning() and not units.is_settled:
            _measure(units, self.mixture.columns.split(rows)[0], wrapper)

    def _is_learning(self) -> bool:
        """Whether this call is part of a training step, and may write to buffers."""
        if not (self.training and torch.is_grad_enabled()) or torch.compiler.is_exporting():
            return False
        if is_traced() and not torch.compiler.is_compiling():
            return False
        return any(parameter.requires_grad for parameter in self.parameters())


def _update(layer: DensityLayer, statistics: OnlineEM, x: Any, group: Group) -> None:
    device = layer._like.device
    with torch.no_grad(), full_precision(device):
        points = as_points(x, layer.features, device).detach().reshape(-1, layer.features)
        rows = points.T.double()
        # A row with nothing observed teaches nothing.
        rows = rows[:, ~rows.isnan().all(0)] if rows.isnan().any() else rows
        problem = "x holds an infinity; use NaN for an unknown value" if rows.isinf().any() else None
        problem = problem or outside_support(points, layer._supports)
        ((problems, count),) = group.sum([rows.new_tensor([problem is not None, rows.shape[1]])])
        if problems:
            raise ValueError(f"update refused the batch and changed nothing: {problem or 'another process refused'}")
        if count:
            statistics.step(layer.mixture, rows, group)  # type: ignore[arg-type]
        if layer._log_prob_hooks and len(points):
            layer._report(points, layer.mixture()(None).log_prob(points.T.double()))


def _running_ddp() -> DistributedDataParallel | None:
    """The wrapper whose forward pass this is. All its processes are then known to be making the same calls."""
    return None if torch.compiler.is_compiling() else DistributedDataParallel._get_active_ddp_module()


def _measure(units: Units, rows: Tensor, wrapper: DistributedDataParallel | None, least_scale: float = 0.0) -> None:
    """Set units from rows (k, n), together with those of the other processes under DDP."""
    if wrapper is not None:
        parts: list[Any] = [None] * dist.get_world_size(wrapper.process_group)
        dist.all_gather_object(parts, rows[:, :_MOST_MEASURED_ROWS].detach().cpu(), wrapper.process_group)
        rows = torch.cat(parts, 1).to(rows.device)
    if rows.shape[1]:
        units.measure(rows, least_scale)


def _as_bases(features: Features) -> list[Basis | None]:
    """For each variable its basis, or None if it is real."""
    if not isinstance(features, Sequence):
        if isinstance(features, Basis):
            raise ValueError(f"features must be a count or a list; write [{features!r}]")
        return [None] * whole_number("features", features, 1)
    bases: list[Basis | None] = []
    for entry in features:
        if entry is None or (isinstance(entry, LineBasis) and entry.nonnegative):
            bases.append(entry)
        elif hasattr(entry, "__index__"):
            bases += [None] * whole_number("a count of real variables", entry, 1)
        else:
            raise ValueError(
                f"features holds {entry!r}; use a basis of densities of one variable (Categorical, Spline), "
                "or a count of real variables"
            )
    if not bases:
        raise ValueError("features is empty; a layer needs at least one variable")
    return bases


def _default_components(bases: list[Basis | None], context: int) -> int:
    width = bases.count(None)
    size = next(size for most, size in (_COMPONENTS_WITH_A_CONTEXT if context else _COMPONENTS) if width <= most)
    if width == 0:
        return min(size, _MOST_STATES)
    if width < len(bases):
        affordable = max(size, min(_COMPONENTS_FOR_LISTED, _MOST_COVARIANCE_ENTRIES // width**2))
        return min(affordable, _MOST_STATES)
    return size


def _hidden_widths(hidden_features: Sequence[int] | None, features: int) -> list[int]:
    if hidden_features is None:
        return [min(_WIDEST_HIDDEN, max(_NARROWEST_HIDDEN, features))] * _HIDDEN_LAYERS
    if not isinstance(hidden_features, Sequence):
        raise ValueError(
            f"hidden_features must list one width for each layer, such as (64, 64), got {hidden_features!r}"
        )
    return [whole_number("each of hidden_features", width, 2) for width in hidden_features]
