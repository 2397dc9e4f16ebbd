"""How a queue overflows, in the user's terms."""

import dataclasses
from collections.abc import Sequence

from jaxq.units import Dimension, Units, units_in_use


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cause:
    """One class's part in an overflow.

    Attributes:
        kind: "bursts" that last throughout, "trains" of bursts, a stay in some "states", large "jumps", or "high" for
            a class that runs above its mean with nothing rare in it. In a pool: long "jobs", or a "surge" of others.
        source: Which part of the traffic, from 1. It is 0 for a capacity that varies.
        count: How many bursts, trains or jumps.
        states: Which states or phases, from 1, if the source has them.
        size: About the least size of each jump.
    """

    kind: str
    source: int = 1
    count: int = 1
    states: tuple[int, ...] = ()
    size: float | None = None

    @property
    def _can_end_early(self) -> bool:
        """Whether the class may go on in a lesser state once this has ended, while other traffic finishes the rise."""
        return self.kind == "states"

    def _words(self, duration: float, units: Units) -> str:
        """Its figures are rough, so they get two digits."""
        time, is_one, whose = units.show(duration, Dimension.TIME, 2), self.count == 1, f"class {self.source}"
        whose, side = (whose, "above") if self.source else ("the capacity", "below")
        states = f"state{'s' * (len(self.states) > 1)} {', '.join(map(str, self.states))}"
        if self.kind == "surge":
            return f"a surge of ordinary jobs for about {time}"
        if self.kind == "jobs":
            return f"1 job longer than {time}" if is_one else f"{self.count} jobs at once, each longer than {time}"
        if self.kind == "high":
            return f"{whose} {side} its mean for about {time}"
        if self.states:
            return f"{f'{self.count} sources of ' * (not is_one)}{whose} in {states} for about {time}"
        noun = {"bursts": "burst", "trains": "train", "jumps": "arrival"}[self.kind] + "s" * (not is_one)
        extent = f"larger than {units.show(self.size, Dimension.WORK, 2)}" if self.size else f"longer than {time}"
        return (
            f"{self.count} {noun}{' of bursts' * (self.kind == 'trains')} of {whose}, {'each ' * (not is_one)}{extent}"
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mode:
    """One way in which a queue overflows.

    Attributes:
        share: Its measured part of the estimate, from 0 to 1.
        duration: About how long the backlog takes to build up.
        causes: For each class that takes part: its `kind`, which is "bursts", "trains", "states", "jumps" or "high",
            or in a pool "jobs" or "surge"; its `source`, from 1; and the `count`, `states` or `size` of that kind.
        description: The same in words.

    Example:
        >>> import jaxq as jq
        >>> sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
        >>> first = jq.estimate(jq.FluidQueue(sources, capacity=5, buffer=1000), jq.Loss()).modes[0]
        >>> print(first.description.partition(",")[0], first.share > 0.5)
        3 bursts of class 1 True
    """

    share: float
    duration: float
    causes: tuple[Cause, ...]
    description: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "description", self._words(units_in_use()))

    def __str__(self) -> str:
        return f"{self.share:.0%}: {self.description}"

    @property
    def _group(self) -> tuple[object, ...]:
        """The same for modes that a user would describe alike."""
        return tuple((own.source, own.kind, own.count, own.states) for own in self.causes if own.kind != "high")

    def _words(self, units: Units) -> str:
        return ", with ".join(own._words(self.duration, units) for own in self.causes)


def mode_rows(modes: Sequence[Mode]) -> list[tuple[str, str]]:
    return [("Overflows by" * (mode is modes[0]), str(mode)) for mode in modes]
