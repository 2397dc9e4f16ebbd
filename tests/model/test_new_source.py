"""A user's kind of source, written on public names alone."""

import runpy

import pytest
from helpers import EXAMPLES, assert_agrees, designed_by_sampling, exponential_sources, near, sampled

import jaxq as jq

EXAMPLE = runpy.run_path(str(EXAMPLES / "new_source.py"))
Player, CHAINS = EXAMPLE["Player"], sum([EXAMPLE["AS_A_CHAIN"]] * 3)
PLAYERS = Player(4, 0.25, jq.Exponential(mean=5), count=3)


def loss(traffic, capacity, buffer):
    return jq.exact(jq.FluidQueue(traffic, capacity, buffer), jq.Loss()).value


@pytest.mark.slow
def test_it_is_estimated_and_simulated():
    assert (PLAYERS.mean_rate, PLAYERS.peak_rate) == near((CHAINS.mean_rate, 12))
    for capacity, buffer in ((6, 30), (3.5, 5), (9.5, 0)):
        found = sampled(jq.FluidQueue(PLAYERS, capacity, buffer), jq.Loss(), rel_error=0.02)
        assert_agrees(found, loss(CHAINS, capacity, buffer))
    assert_agrees(jq.simulate(jq.FluidQueue(PLAYERS, 3.5, 5), jq.Loss(), paths=64, horizon=1e5), loss(CHAINS, 3.5, 5))


@pytest.mark.slow
def test_it_is_dimensioned_beside_built_in_traffic():
    others = exponential_sources(10)
    design = designed_by_sampling(jq.FluidQueue(PLAYERS + others, 1, 20), jq.Loss(), loss(CHAINS + others, 10.5, 20))
    assert 10.5 <= design.queue.capacity < 10.5 * 1.02
    tail = jq.exact(jq.FluidQueue(CHAINS + others, 8.5), jq.Tail(20)).value
    assert_agrees(sampled(jq.FluidQueue(PLAYERS + others, 8.5), jq.Tail(20)), tail)


@pytest.mark.slow
def test_two_phases_with_a_heavy_tail_are_an_on_off_source():
    class Alternating(jq.SemiMarkov):
        def phases(self):
            return [(3, jq.Lomax(alpha=1.6, scale=1)), (0, jq.Exponential(mean=20))]

    same = jq.OnOff(jq.Lomax(alpha=1.6, scale=1), jq.Exponential(mean=20), 3)
    for buffer, measure in ((3000, jq.Loss()), (float("inf"), jq.Tail(100))):
        truth = jq.exact(jq.FluidQueue(same, 1.5, buffer), measure).value
        assert_agrees(sampled(jq.FluidQueue(Alternating(), 1.5, buffer), measure), truth)
    with pytest.raises(jq.InputError, match=r"on/off sources and flows.*estimate"):
        jq.asymptotic(jq.FluidQueue(Alternating(), 1.5, 3000), jq.Loss())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-4, 0.25, PLAYERS.playing), r"Player.phases\(\)\[0\]\[0\]: -4 is negative"),
        ((4, 1.25, PLAYERS.playing), r"transitions\(\)\[1\]\[2\]: -0.25 is negative"),
        ((4, 1, PLAYERS.playing), "state 0 never leads to state 2"),
        ((4, 0.25, 5), "5 is not a distribution"),
        (("4", 0.25, PLAYERS.playing), "Player.fill_rate"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(jq.InputError, match=message):
        Player(*arguments)
