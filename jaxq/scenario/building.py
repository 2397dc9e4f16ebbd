"""Builds models from the tables of a scenario file, by the rules that their fields declare."""

import contextlib
import dataclasses
import math
import re
import reprlib
from typing import Any

from jaxq.errors import InputError, check_choice, suggest
from jaxq.model import (
    Constant,
    Law,
    Maybe,
    Model,
    Number,
    NumberOr,
    Numbers,
    OneOrMore,
    Rule,
    ServerPool,
    Several,
    Whole,
    queues,
    rules,
)
from jaxq.model.laws import composite, continuous, discrete, measured, tabulated
from jaxq.model.quantities import typed_quantity
from jaxq.model.sources import bursts, levy, markov
from jaxq.units import Dimension

DEEPEST = 8


def _by_kind(*classes: type[Model]) -> dict[str, type[Model]]:
    return {re.sub("(?<=[a-z])(?=[A-Z])", "_", kind.__name__.removesuffix("Queue")).lower(): kind for kind in classes}


QUEUES = _by_kind(queues.FluidQueue, queues.SlottedQueue, queues.LindleyQueue, queues.TandemQueue, ServerPool)
TRAFFIC = _by_kind(
    bursts.OnOff,
    bursts.Flows,
    markov.MarkovFluid,
    markov.DBMAP,
    levy.CompoundPoisson,
    levy.Brownian,
    levy.Stable,
    Constant,
)
DISTRIBUTIONS = _by_kind(
    continuous.Pareto,
    continuous.Lomax,
    continuous.Weibull,
    continuous.LogNormal,
    continuous.Exponential,
    continuous.Gamma,
    discrete.Deterministic,
    discrete.Geometric,
    discrete.Zeta,
    discrete.DiscretePareto,
    measured.Empirical,
    measured.GeneralizedPareto,
    tabulated.Tabulated,
    composite.Mixture,
    composite.Capped,
    composite.Scaled,
)


@dataclasses.dataclass
class Builder:
    """Remembers a field that had a unit and one that lacked it: one scenario may not have both.

    `work` is what work is measured in: data, or time for a queue of jobs. None leaves that to the first unit seen.
    """

    work: Dimension | None = Dimension.WORK
    in_slots: bool = False
    with_unit: str | None = None
    without_unit: str | None = None

    def model(
        self, where: str, table: Any, kinds: dict[str, type[Model]], inherited: Dimension = Dimension.NONE, **built: Any
    ) -> Any:
        """The model that `table` describes. `built` are arguments that need no reading."""
        kind = kind_of(where, table, kinds)
        fields = {field.name: field for field in dataclasses.fields(kind)}
        for key in table:
            if key != "kind" and key not in fields:
                raise InputError(f"{where}.{key}", f"{table['kind']} has no such key", suggest(key, fields))
        for name, field in fields.items():
            if name not in table and name not in built and field.default is dataclasses.MISSING:
                raise InputError(
                    f"{where}.{name}", "it is missing", f"Add it: {table['kind']} takes {', '.join(fields)}"
                )
        arguments = {
            name: self._value(f"{where}.{name}", table[name], rules(kind)[name], inherited)
            for name in fields
            if name in table and name not in built
        }
        if inherited != Dimension.NONE and issubclass(kind, discrete.Counting):
            self.quantity(f'{where} (give it a size with kind = "scaled")', 1, inherited)
        try:
            return kind(**arguments, **built)
        except InputError as error:
            raise InputError(where + error.field.removeprefix(kind.__name__), error.cause, error.remedy) from None

    def quantity(self, where: str, value: Any, wanted: Dimension) -> Any:
        """`value` in bytes and seconds."""
        number, found = typed_quantity(where, value, wanted) if isinstance(value, str) else (value, Dimension.NONE)
        if self.in_slots and found != Dimension.NONE:
            raise InputError(where, "a slotted queue takes no units", "Give times in slots, and work in cells")
        if wanted == Dimension.WORK:
            if self.work is None and found in (Dimension.WORK, Dimension.TIME):
                self.work = found
            wanted = self.work or wanted
        if self.work is None and found == wanted == Dimension.RATE:
            self.work = Dimension.WORK
        if wanted == Dimension.RATE and self.work == Dimension.TIME:
            # Work that is a time is done at a speed with no unit.
            wanted = Dimension.NONE
        if found not in (wanted, Dimension.NONE):
            raise InputError(where, f"the unit of {value!r} does not match this field", f"Give {wanted.value}")
        if found != Dimension.NONE:
            self.with_unit = where
        elif wanted != Dimension.NONE and number not in (0, math.inf):
            self.without_unit = where
        if self.with_unit and self.without_unit:
            raise InputError(
                self.without_unit,
                f"it has no unit, but {self.with_unit} has one",
                "Give a unit with every time, amount and rate, or with none",
            )
        return number

    def work_dimension(self) -> Dimension:
        """Work that nothing gives a unit, as under a lognormal law, is a time of service."""
        return (self.work or Dimension.TIME) if self.with_unit else Dimension.NONE

    def _value(self, where: str, value: Any, rule: Rule, inherited: Dimension) -> Any:
        if isinstance(rule, NumberOr) and isinstance(value, dict):
            kinds = {name: own for name, own in (DISTRIBUTIONS | TRAFFIC).items() if issubclass(own, rule.kinds)}
            return self.model(where, value, kinds, Dimension.TIME)
        if isinstance(rule, NumberOr) or (isinstance(rule, OneOrMore) and not isinstance(value, list)):
            return self._value(where, value, rule.item, inherited)
        if isinstance(rule, Maybe):
            return self._value(where, value, rule.item, inherited)
        if isinstance(rule, Several | OneOrMore) and isinstance(value, list):
            return [self._value(f"{where}[{index}]", item, rule.item, inherited) for index, item in enumerate(value)]
        if isinstance(rule, Numbers) and isinstance(value, list):
            item_rule: Rule = dataclasses.replace(rule, rank=rule.rank - 1) if rule.rank > 1 else Number(rule.dimension)
            return [self._value(f"{where}[{index}]", item, item_rule, inherited) for index, item in enumerate(value)]
        if isinstance(rule, Whole) and isinstance(value, str):
            # The rule says what it wants of any other text.
            with contextlib.suppress(InputError):
                return self.quantity(where, value, Dimension.NONE)
        if not isinstance(rule, Number | Law):
            return value
        dimension = inherited if rule.dimension == Dimension.INHERITED else rule.dimension
        if isinstance(rule, Law):
            return self.model(where, value, DISTRIBUTIONS, dimension)
        return self.quantity(where, value, dimension)


def kind_of(where: str, table: Any, kinds: dict[str, type[Model]]) -> type[Model]:
    """The class that the table's `kind` names."""
    if where.count(".") > DEEPEST:
        raise InputError(where, f"it is nested more than {DEEPEST} deep", "Flatten the distribution")
    if not isinstance(table, dict):
        raise InputError(
            where, f"{reprlib.repr(table)} is not a table", f'Write {{ kind = "{next(iter(kinds))}", ... }}'
        )
    if "kind" not in table:
        raise InputError(f"{where}.kind", "it is missing", f"Add one of: {', '.join(kinds)}")
    # Both "lognormal" and "log_normal" are natural.
    if joined := [kind for name, kind in kinds.items() if name.replace("_", "") == table["kind"]]:
        return joined[0]
    check_choice(f"{where}.kind", table["kind"], kinds)
    return kinds[table["kind"]]
