"""Turns the options of a design into the arguments of `dimension`."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

from jaxq.cli.options import Asked, Sizing, Target
from jaxq.cli.question import WITH_LEVELS, Question, check_measures
from jaxq.errors import InputError
from jaxq.units import Dimension, dimension_of_size, parse_quantity


@dataclasses.dataclass(frozen=True)
class Constraint:
    """One target, still as text: the name of its measure, the options of that measure, and the most that it may be."""

    name: str
    asked: Asked
    most: Any


def varied_names(sizing: Sizing) -> list[str]:
    given = [name for word in sizing.vary or () for name in word.split(",")]
    return [_name(name) for name in given] or list(_assignments("--option", sizing.option)) or ["capacity"]


def constraints_of(wanted: Target, varied: Sequence[str]) -> list[Constraint]:
    """In the order loss, loss rate, full, tails, delays, waits, responses. A level that varies needs no --tail."""
    constraints = [
        Constraint(name, Asked(within=wanted.within), most)
        for name in ("loss", "loss_rate", "full")
        if (most := getattr(wanted, name)) is not None
    ]
    levels = [(name, text) for name in WITH_LEVELS for text in getattr(wanted, name) or ()]
    levels = levels or [("tail", "0") for name in varied if name.startswith("level")]
    if levels and not wanted.target:
        cause = f"--{levels[0][0]} {levels[0][1]} needs the probability with which it may be passed"
        raise InputError(
            "--target", cause if wanted.tail or levels[0][0] != "tail" else "it is missing", "Add --target 1e-6"
        )
    if wanted.target and not levels:
        cause = "it is the probability for --tail, --delay, --waiting, --response or --vary level"
        raise InputError("--target", cause, "Give it with those only")
    check_measures([constraint.name for constraint in constraints] + [name for name, _ in levels], wanted)
    targets, nodes = _each("--target", wanted.target, len(levels)), _each("--node", wanted.node, len(levels))
    return constraints + [
        Constraint(
            name, Asked(tail=[text], delay=[text], waiting=[text], response=[text], node=node, at=wanted.at), most
        )
        for (name, text), most, node in zip(levels, targets, nodes, strict=True)
    ]


def measures_and_targets(question: Question, constraints: list[Constraint]) -> tuple[list[Any], list[float]]:
    return [question.measure(constraint.name, constraint.asked) for constraint in constraints], [
        question.quantity("--loss-rate", constraint.most, Dimension.RATE)
        if constraint.name == "loss_rate"
        else constraint.most
        for constraint in constraints
    ]


def sizing_arguments(question: Question, sizing: Sizing, measures: Sequence[Any]) -> dict[str, Any]:
    def size(option: str, name: str, text: str) -> float:
        return size_of(question, f"{option} {name}", text, dimension_of_size(name, measures))

    def price(name: str, text: str) -> float:
        money, *unit = re.split(r"\s*/\s*|\s+per\s+", text, maxsplit=1)
        amount = size("--price", name, re.sub(r"^(?![\d.])", "1", unit[0] if unit else ""))
        if not amount > 0:
            raise InputError(f"--price {name}", "it is the price of nothing", "Write it like buffer=0.1/MB")
        return _money(f"--price {name}", money) / amount

    def limits(name: str, text: str) -> tuple[float | None, ...]:
        if len(ends := text.split("..")) != 2:
            raise InputError(f"--limit {name}", f"{text!r} is not a range", "Write LEAST..MOST; either may be empty")
        return tuple(size("--limit", name, end) if end else None for end in ends)

    def offers(name: str, text: str) -> list[float] | dict[float, float]:
        items = [item.partition(":") for item in text.split(",")]
        sizes = [size("--option", name, item[0]) for item in items]
        if not any(item[1] for item in items):
            return sizes
        return {own: _money(f"--option {name}", item[2]) for own, item in zip(sizes, items, strict=True)}

    readers = {"cost": ("price", price), "limits": ("limit", limits), "options": ("option", offers)}
    arguments = {
        argument: {name: read(name, text) for name, text in _assignments(f"--{flag}", getattr(sizing, flag)).items()}
        for argument, (flag, read) in readers.items()
    }
    given = {argument: values for argument, values in arguments.items() if values}
    return given | {"vary": varied_names(sizing), "budget": sizing.budget, "tolerance": sizing.tolerance}


def size_of(question: Question, option: str, text: str, dimension: Dimension) -> float:
    return _money(option, text) if dimension == Dimension.NONE else question.quantity(option, text, dimension)


def _name(word: str) -> str:
    return word.strip().replace("-", "_")


def _each(option: str, values: list[Any] | None, count: int) -> list[Any]:
    if values and len(values) not in (1, count):
        raise InputError(option, f"there are {len(values)} for {count} levels", "Give one for all, or one for each")
    return values if values and len(values) == count else (values or [None]) * count


def _assignments(option: str, words: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for word in words or ():
        name, equals, text = word.partition("=")
        if not equals or _name(name) in found:
            cause = f"{name} is given twice" if equals else f"{word!r} names no size"
            raise InputError(option, cause, "Write NAME=VALUE, once for each size")
        found[_name(name)] = text
    return found


def _money(option: str, text: str) -> float:
    number, dimension = parse_quantity(option, text, Dimension.NONE)
    if dimension != Dimension.NONE:
        raise InputError(option, f"{text!r} has a unit", "Give a plain number")
    return number
