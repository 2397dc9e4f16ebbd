"""Reasons why sampling cannot vouch for an answer, however many paths it draws."""

from typing import NamedTuple

from jaxq.errors import InputError
from jaxq.model import Estimate

_IN_SLOTS = "Use exact, simulate or a FluidQueue, or count time in shorter slots"
_APART = "Give the sources that it pools as classes of their own, or use exact"


class Doubt(NamedTuple):
    """Some hold only `beside_a_rival`: a mode with a rare regime, to which tuning is drawn."""

    cause: str
    remedy: str
    beside_a_rival: bool = False

    @property
    def note(self) -> str:
        return f"{self.cause}. {self.remedy}."

    def applies_to(self, answer: Estimate) -> bool:
        return not self.beside_a_rival or any(cause.kind != "high" for mode in answer.modes for cause in mode.causes)


def about_brief_bursts(number: int, *, beside_a_rival: bool) -> Doubt:
    cause = (
        f"Class {number} changes within a slot, and runs of its bursts that cover the start of each slot may be missed"
    )
    return Doubt(cause, _IN_SLOTS, beside_a_rival)


def about_sets() -> Doubt:
    return Doubt("A Markov source can overflow from more sets of states than sampling can follow", _APART)


def check_not_doubted(answer: Estimate) -> None:
    """For a verb that needs a reliable answer. More time would not give it one."""
    for note in answer.notes:
        for remedy in (_IN_SLOTS, _APART):
            if (cause := note.removesuffix(f". {remedy}.")) != note:
                raise InputError("traffic", cause[0].lower() + cause[1:], remedy)
