"""Chooses among the families, and draws the choice towards replay if no family is right."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxq import progress
from jaxq.fitting.inference.families import Family
from jaxq.fitting.inference.matching import Match, Sample, first_match
from jaxq.machines.cores import on_every_core

# The most by which the model's capacity may differ from replay's, as a share of it.
MOST_MISS = 0.2
_RIVALS, _ROUNDS = 3, 4
_PULL = 0.025
_BENEFIT_OF_DOUBT = 20.0
_BINS_DRAWN = 3_000_000


class Choice(NamedTuple):
    """`miss` is the largest log ratio of its capacities to the replay's."""

    match: Match
    miss: float
    is_tuned: bool


def path_count(sample: Sample, most: int = 300) -> int:
    return int(np.clip(_BINS_DRAWN / len(sample.bins.work), 12, most))


def choose(sample: Sample, families: list[Family], seed: tuple[int, ...], share: float) -> Choice:
    """The best that is found in a `share` of the time left. The simplest family is matched in any case."""
    first = first_match(sample, families[0], np.random.default_rng([*seed, 0, 0]))
    choices = [Choice(first, 0.0, False)]
    with sample.budget.stage("choosing the model", share):
        choices.extend(_ever_better(first, families, seed))
    return choices[-1]


def _ever_better(first: Match, families: list[Family], seed: tuple[int, ...]) -> Iterator[Choice]:
    def rng(*words: int) -> np.random.Generator:
        return np.random.default_rng([*seed, *words])

    firsts, matches = [first], []
    for place, family in enumerate(families[1:], 1):
        progress.report(f"family {place + 1} of {len(families)}")
        firsts.append(first_match(first.sample, family, rng(0, place)))
        yield Choice(min(firsts, key=lambda match: match.misfit), 0.0, False)
    # The formulas judge heavy tails and on/off sources unfairly, until paths have corrected them.
    near = [match for match in firsts if match.squares < 2 * min(own.squares for own in firsts) + 30]
    for match in on_every_core(lambda item: _refined(item[1], rng(1, item[0])), enumerate(near)):
        matches.append(match)
        progress.report(f"paths of {len(matches)} of the best {len(near)}")
    matches.sort(key=lambda match: match.misfit)
    # Heavy tails make a true model miss by chance, and tuning would then make its tail too light.
    for match in matches:
        if match.family.given and match.is_plausible and match.misfit < matches[0].misfit + _BENEFIT_OF_DOUBT:
            yield Choice(match, 0.0, False)
            return
    yield Choice(matches[0], 0.0, False)
    if matches[0].is_confirmed:
        return
    progress.report("tuning against replay")
    # On/off sources have a peak rate, above which they lose nothing. That is too bold for a model that is wrong.
    rivals = [match for match in matches if "on_off" not in match.family.bursts][:_RIVALS] or matches
    choices = on_every_core(lambda item: _tuned(item[1], rng(2, item[0])), enumerate(rivals))
    yield min(choices, key=lambda choice: max(choice.miss, 0.6 * MOST_MISS))


def _refined(match: Match, rng: np.random.Generator) -> Match:
    for count in (12, path_count(match.sample, 32)):
        match = match.corrected(match.paths(rng, count)).solved(anchor=0.3)
    return match


def _tuned(match: Match, rng: np.random.Generator) -> Choice:
    tried: list[Choice] = []
    offsets = []
    for turn in range(_ROUNDS + 1):
        found = match.capacities(match.paths(rng, path_count(match.sample)))
        tried.append(Choice(match, float(np.abs(np.log(found / match.sample.replayed)).max()), turn > 0))
        if tried[-1].miss < 0.6 * MOST_MISS or not len(match.free) or turn == _ROUNDS:
            break
        # The offsets are noisy, so the last two are averaged.
        offsets.append((pull := match.pull(found, _PULL)).offsets)
        match = match.solved(pull=pull._replace(offsets=np.mean(offsets[-2:], axis=0)), anchor=3.0)
    return min(tried, key=lambda choice: choice.miss)
