"""Turns the options of a design into the arguments of `dimension`."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import jaxq
from jaxq.cli.options import Asked, Sizing, Target
from jaxq.cli.question import Question, check_measures
from jaxq.errors import InputError
from jaxq.units import Dimension, dimension_of_size, parse_quantity


@dataclasses.dataclass(frozen=True)
class Wish:
    """One target, still as text: the name of its measure, the options of that measure, and the most that it may be."""

    name: str
    asked: Asked
    most: Any


def varied_names(sizing: Sizing) -> list[str]:
    given = [name for word in sizing.vary or () for name in word.split(",")]
    return [_name(name) for name in given] or list(_assignments("--option", sizing.option)) or ["capacity"]


def wishes_of(wanted: Target, varied: Sequence[str]) -> list[Wish]:
    """In the order loss, loss rate, full, tails, delays. A level that varies needs no --tail."""
    wishes = [
        Wish(name, Asked(within=wanted.within), most)
        for name in ("loss", "loss_rate", "full")
        if (most := getattr(wanted, name)) is not None
    ]
    levels = [(name, text) for name in ("tail", "delay") for text in getattr(wanted, name) or ()]
    levels = levels or [("tail", "0") for name in varied if name.startswith("level")]
    if bool(levels) != bool(wanted.target):
        raise InputError(
            "--target", "it is the probability for --tail, --delay or --vary level", "Give it with those only"
        )
    check_measures([wish.name for wish in wishes] + [name for name, _ in levels], wanted)
    targets, nodes = _each("--target", wanted.target, len(levels)), _each("--node", wanted.node, len(levels))
    return wishes + [
        Wish(name, Asked(tail=[text], delay=[text], node=node, at=wanted.at), most)
        for (name, text), most, node in zip(levels, targets, nodes, strict=True)
    ]


def measures_and_targets(question: Question, wishes: list[Wish]) -> tuple[list[Any], list[float]]:
    return [question.measure(wish.name, wish.asked) for wish in wishes], [
        question.quantity("--loss-rate", wish.most, Dimension.RATE) if wish.name == "loss_rate" else wish.most
        for wish in wishes
    ]


def sizing_arguments(question: Question, sizing: Sizing, measures: Sequence[Any]) -> dict[str, Any]:
    def size(option: str, name: str, text: str) -> float:
        return size_of(question, f"{option} {name}", text, dimension_of(name, measures))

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


def dimension_of(name: str, measures: Sequence[Any]) -> Dimension:
    """What the size of this name measures."""
    kind, number = re.fullmatch(r"(.*?)(?:_(\d+))?", name, re.DOTALL).groups()  # type: ignore[union-attr]
    if kind != "level":
        return dimension_of_size(name)
    owners = measures[int(number) - 1 : int(number)] if number else measures
    return Dimension.TIME if any(isinstance(measure, jaxq.Delay) for measure in owners) else Dimension.WORK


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
    number, dimension = parse_quantity(option, text)
    if dimension != Dimension.NONE:
        raise InputError(option, f"{text!r} has a unit", "Give a plain number")
    return number
