"""Puts messages in terms of the options that a user types, and explains slips in typing them."""

import dataclasses
import itertools
import re
import shlex
from collections.abc import Sequence

from jaxq.cli.options import Effort, Layout, Source
from jaxq.errors import InputError
from jaxq.units import unit_named

_OPTIONS = {field.name for kind in (Effort, Layout, Source) for field in dataclasses.fields(kind)} - {"layout"}
# A name of one word is an option only where it is the field of an error, and not a key of a scenario too.
_FIELDS = _OPTIONS - {"capacity", "buffer", "servers", "speed", "drop", "kind", "waiting_room"}
_FIELDS |= {
    "method",
    "tolerance",
    "budget",
    "vary",
    "against",
    "paths",
    "horizon",
    "parameters",
    "checkpoint",
    "output",
}
_PHRASES = {
    rf"(?<![-.\w])({'|'.join(name for name in sorted(_OPTIONS) if '_' in name)})\b(?: \(--[a-z-]+\))?": None,
    r"(?<=or )(tolerance)\b": None,
    r"\bA (?=--max-seconds)": "",
    r"(?<=--max-seconds) of (\d[\d,]*)": lambda found: f" {found[1].replace(',', '')}",
    r'\b(vary|against|method|drop)="(\w+)"': r"--\1 \2",
    r'\b(?:The method|Use) "(auto|sampling)"': lambda found: (
        "Use " * found[0].startswith("Use") + f"--method {found[1]}"
    ),
    r"\bFull\(within=\.\.\.\)": "--full --within",
    r"\ba Tail at a given time": "--tail with --at",
    r"(?:(?<=sk for )|(?<=Use )|(?<=\bor ))(LossRate|Loss|Full|Tail|Delay|Wait|Response)\b(?:\(\))?": lambda found: (
        "--" + {"LossRate": "loss-rate", "Wait": "waiting"}.get(found[1], found[1].lower())
    ),
}
_DESIGNS = ("dimension", "frontier", "fleet", "report")
_NUMBER = re.compile(r"(?:.*[=,:]|.*\.\.)?\d+\.?\d*(?:[eE][-+]?\d+)?")


def as_typed(message: str) -> str:
    """What is in quotes is the user's own text, and is left alone."""
    parts = re.split(r"((?<!\w)'[^'\n]*'(?!\w))", message)
    for place in range(0, len(parts), 2):
        for pattern, replacement in _PHRASES.items():
            parts[place] = re.sub(pattern, _option if replacement is None else replacement, parts[place])
    return "".join(parts)


def error_text(error: InputError) -> str:
    field = f"--{error.field.replace('_', '-')}" if error.field in _FIELDS else error.field
    # A full stop would become part of a command that is copied.
    return f"{field}: {as_typed(f'{error.cause}. {error.remedy}')}" + "." * ("run: jaxq" not in error.remedy)


def tidied(words: Sequence[str]) -> list[str]:
    """Joins a number to a unit that was typed without quotes, and refuses a target where none is taken."""
    found: list[str] = []
    for word in words:
        is_value = len(found) > 2 and _NUMBER.fullmatch(found[-1]) and any(own.startswith("--") for own in found)
        if is_value and unit_named(re.split(r"[,:]|\.\.", word)[0]):
            found[-1] += f" {word}"
        else:
            found.append(word)
    for option, value in itertools.pairwise(found if found and found[0] not in _DESIGNS else []):
        if option in ("--loss", "--loss-rate", "--full") and re.fullmatch(r"[\d.]+(e[-+]?\d+)?( ?\w+/s)?", value):
            command = shlex.join(["jaxq", "dimension", *found[1:]])
            remedy = f"Leave out {value}, or to meet it as a target, run: {command}"
            raise InputError(option, f"{found[0]} computes it, so it takes no number", remedy)
    return found


def _option(found: re.Match[str]) -> str:
    return f"--{found[1].replace('_', '-')}"
