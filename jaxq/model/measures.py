"""What can be asked of a queue. Q is its backlog, in the steady state unless a time is given."""

import math
from typing import Annotated, Any, ClassVar

import equinox as eqx
import numpy as np

from jaxq.model.base import Maybe, Model, Number, OneOrMore, Whole
from jaxq.model.queues import Queue
from jaxq.numerics.tracing import Real
from jaxq.units import Dimension, shown


class Measure(Model):
    """A number that describes a queue's overflow: the lost work, or the chance that Q is at or above a level."""

    # Whether it counts lost work, and whether Q must be above the level and not just at it.
    _is_loss: ClassVar[bool] = False
    _is_strict: ClassVar[bool] = False
    # Whether it is about the time that a pool's job takes, and whether that includes its service.
    _is_for_pools: ClassVar[bool] = False
    _counts_service: ClassVar[bool] = False
    # The field that holds its level, if it has one of its own, and what that and its own value measure.
    _level_field: ClassVar[str] = ""
    _level_dimension: ClassVar[Dimension] = Dimension.WORK
    _dimension: ClassVar[Dimension] = Dimension.NONE
    # What it is called in a table, or with a level, what is compared with that.
    _label: ClassVar[str]
    _has_timed_work: ClassVar[bool] = True

    @property
    def _node(self) -> int | None:
        return None

    @property
    def _within(self) -> Real:
        """How far below the top of the buffer its level is, if that follows the buffer."""
        return 0.0

    @property
    def _has_horizon(self) -> bool:
        return False

    @property
    def _horizon(self) -> Real:
        """The time since an empty start."""
        return math.inf

    def _level(self, queue: Queue) -> Any:
        """The backlog, or array of backlogs, that it is about."""
        return queue._top - self._within

    def _level_unit(self, queue: Queue) -> Real:
        """The backlog that one unit of its own level stands for."""
        return 1.0

    def _unit(self, queue: Queue) -> Real:
        """What a loss rate is divided by to give it."""
        return 1.0

    def _scale(self, queue: Queue) -> Real:
        """Its value if everything overflows."""
        return 1.0

    def _described(self) -> str:
        """As it would be written in Python, for one level."""
        return type(self).__name__

    def _level_texts(self) -> list[str]:
        """Each of its own levels, in the units of the question in hand."""
        levels = np.ravel(getattr(self, self._level_field) if self._level_field else [])
        return [shown(own, self._level_dimension) for own in levels]

    def _titles(self) -> list[str]:
        """What its value at each level is called, such as "P(backlog > 4 MB)"."""
        name = self._label + f" at node {self._node}" * bool(self._node)
        when = f" after {shown(self._horizon, Dimension.TIME)}" if self._has_horizon else ""
        return [f"P({name} > {level}{when})" for level in self._level_texts()] or [self._label]


class Loss(Measure):
    """The fraction of all offered work that is lost.

    It is the loss rate over the mean input rate, and needs a finite buffer.

    Example:
        >>> import jaxq as jq
        >>> overloaded = jq.FluidQueue(jq.Constant(4), capacity=3, buffer=10)
        >>> jq.estimate(overloaded, jq.Loss()).value
        0.25
    """

    _is_loss: ClassVar[bool] = True
    _label: ClassVar[str] = "Loss"

    def _unit(self, queue: Queue) -> Real:
        return queue._offered_rate


class LossRate(Measure):
    """The work lost per unit time, or per step.

    For a fluid link it is E[(input rate − capacity)⁺; Q = buffer]. It needs a finite buffer.

    Example:
        >>> import jaxq as jq
        >>> overloaded = jq.FluidQueue(jq.Constant(4), capacity=3, buffer=10)
        >>> jq.estimate(overloaded, jq.LossRate()).value
        1.0
    """

    _is_loss: ClassVar[bool] = True
    _dimension: ClassVar[Dimension] = Dimension.RATE
    _label: ClassVar[str] = "Loss rate"

    def _scale(self, queue: Queue) -> Real:
        return queue._offered_rate


class Full(Measure):
    """P(Q ≥ buffer − within): the share of time for which the buffer is full, or nearly.

    Args:
        within: How near to the top counts as full.

    Raises:
        InputError: If `within` is negative.

    Example:
        >>> import jaxq as jq
        >>> overloaded = jq.FluidQueue(jq.Constant(4), capacity=3, buffer=10)
        >>> jq.estimate(overloaded, jq.Full(within=1)).value
        1.0
    """

    within: Annotated[Real, Number(Dimension.WORK, at_least=0)] = 0.0

    _label: ClassVar[str] = "P(full)"

    @property
    def _within(self) -> Real:
        return self.within


class Exceedance(Measure):
    """The chance that a backlog is above a level."""

    node: Annotated[int | None, Maybe(Whole(1, 10**6))] = eqx.field(default=None, static=True, kw_only=True)
    at: Annotated[Real | None, Maybe(Number(Dimension.TIME, at_least=0))] = eqx.field(default=None, kw_only=True)

    _is_strict: ClassVar[bool] = True

    @property
    def _node(self) -> int | None:
        return self.node

    @property
    def _has_horizon(self) -> bool:
        return self.at is not None

    @property
    def _horizon(self) -> Real:
        return math.inf if self.at is None else self.at

    def _level(self, queue: Queue) -> Any:
        return getattr(self, self._level_field) * self._level_unit(queue)

    def _described(self) -> str:
        return f"{type(self).__name__}({self._level_texts()[0]}{f', node={self.node}' if self.node else ''})"


class Tail(Exceedance):
    """P(Q > level).

    With `at` the queue may be overloaded. It is then also the probability of ruin by that time from a reserve of
    `level`.

    Args:
        level: A backlog, or an array of them.
        node: Which node of a tandem, from 1. By default the last.
        at: The time since an empty start. By default the steady state.

    Raises:
        InputError: If a level or the time is negative.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> jq.exact(waits, jq.Tail([0, 2])).value.round(3).tolist()
        [0.5, 0.184]
    """

    level: Annotated[Any, OneOrMore(Number(Dimension.WORK, at_least=0))]

    _level_field: ClassVar[str] = "level"
    _label: ClassVar[str] = "backlog"


class Delay(Exceedance):
    """P(Q / capacity > time): the backlog takes longer than `time` to drain.

    Args:
        time: A time, or an array of them.
        node: Which node of a tandem, from 1. By default the last.
        at: The time since an empty start. By default the steady state.

    Raises:
        InputError: If a time is negative.

    Example:
        >>> import jaxq as jq
        >>> link = jq.FluidQueue(jq.Brownian(), capacity=2)
        >>> print(f"{jq.exact(link, jq.Delay(1)).value:.3g}")
        0.000335
    """

    time: Annotated[Any, OneOrMore(Number(Dimension.TIME, at_least=0))]

    _level_field: ClassVar[str] = "time"
    _level_dimension: ClassVar[Dimension] = Dimension.TIME
    _label: ClassVar[str] = "delay"

    def _level_unit(self, queue: Queue) -> Real:
        return queue.capacity
