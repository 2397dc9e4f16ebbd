"""Each solver for pools against a textbook formula, or against another that reaches the answer differently."""

import math

import numpy as np
import pytest
from helpers import near
from scipy import linalg, stats

import jaxq as jq

ONE = jq.Exponential(mean=1)
# Neither is memoryless as far as the solvers can tell.
AS_PHASES = jq.Mixture(weights=[0.3, 0.7], components=[ONE, ONE])
SLOWING = [1 / (0.7 + 0.05 * busy) for busy in range(1, 7)]


def erlang_b(load, servers):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def erlang_c(load, servers):
    return erlang_b(load, servers) / (1 - load / servers * (1 - erlang_b(load, servers)))


def value(pool, measure):
    found = jq.exact(pool, measure)
    assert found.reliable, found.notes
    return found.value


@pytest.mark.parametrize(
    ("load", "servers", "time"), [(0.5, 1, 30), (2.8, 4, 16), (9700, 10_000, 0.05), (9.99, 10, 900)]
)
def test_erlang_c(load, servers, time):
    expected = erlang_c(load, servers) * np.exp(-(servers - load) * np.array([0, time]))
    assert value(jq.ServerPool(load, ONE, servers), jq.Wait([0, time])).tolist() == near(expected)


def test_erlang_b_holds_for_any_law_of_service():
    pool = jq.ServerPool(8, jq.Lomax(alpha=1.3, scale=0.6), 30, waiting_room=0, speed=2)
    assert value(pool, jq.Loss()) == near(erlang_b(8, 30))
    assert (value(pool, jq.Wait(0)), value(pool, jq.Response(3))) == (0, near(11**-1.3))


@pytest.mark.parametrize(
    ("rate", "room", "patience"), [(4, 30, None), (9, 12, 2.0), (60, 400, 5.0), (2, math.inf, 0.1)]
)
def test_losses_and_waits_match_the_chain_of_the_number_present(rate, room, patience):
    pool = jq.ServerPool(rate, ONE, 6, room, patience and jq.Exponential(mean=patience), SLOWING)
    present, leaving = np.arange(7 + min(room, 60 if room == math.inf else room)), 1 / (patience or math.inf)
    served, queued = np.minimum(present, 6) * np.array(SLOWING)[present.clip(1, 6) - 1], (present - 6).clip(0)
    law = np.exp((logs := np.cumsum(np.append(0, np.log(rate / (served + leaving * queued)[1:])))) - logs.max())
    law /= law.sum()
    lost = law[-1] * (room < math.inf) + leaving * (law @ queued) / rate
    assert value(pool, jq.Loss()) == near(lost)
    # A job moves up the line until it is served or leaves.
    ahead = served[-1] + leaving * np.arange(len(law) - 7)
    moves = np.diag(ahead[1:], -1) - np.diag(ahead + leaving)
    later = law[6:-1] @ linalg.expm(1.5 * moves) @ np.linalg.solve(-moves, served[-1] * np.eye(len(ahead))[0])
    assert value(pool, jq.Wait(1.5)) == near(later / (1 - lost), 1e-5)


@pytest.mark.parametrize("measure", [jq.Wait([0, 9]), jq.Response([1, 25])])
def test_three_solvers_agree_on_m_m_c(measure):
    truth = value(jq.ServerPool(3.5, ONE, 6, speed=0.8), measure)
    gaps = jq.Scaled(base=AS_PHASES, factor=1 / 3.5)
    others = [
        jq.exact(own, measure)
        for own in (jq.ServerPool(3.5, AS_PHASES, 6, speed=0.8), jq.ServerPool(gaps, ONE, 6, speed=0.8))
    ]
    assert [own.method for own in others] == ["matrix_geometric", "embedded_chain"]
    assert [own.value.tolist() for own in others] == [near(truth)] * 2


def test_phases_take_a_room_and_speeds():
    for measure, room in ((jq.Loss(), 25), (jq.Wait(7), math.inf)):
        one, other = (jq.ServerPool(3, law, 6, room, speed=SLOWING) for law in (ONE, AS_PHASES))
        assert value(other, measure) == near(value(one, measure))


def test_one_server_is_a_lindley_queue():
    work = jq.Mixture(weights=[0.9, 0.1], components=[jq.Gamma(shape=3, scale=0.2), jq.Exponential(mean=4)])
    for law in (work, jq.Lomax(alpha=2.5, scale=1)):
        lindley = jq.LindleyQueue(law, jq.Exponential(mean=2))
        assert value(jq.ServerPool(1, law, 1, speed=2), jq.Wait(30)) == near(value(lindley, jq.Tail(60)), 1e-4)


def test_regular_arrivals_at_one_server():
    ratio = 0.2031878699799800  # the root of σ = e^(−2(1 − σ))
    pool = jq.ServerPool(jq.Deterministic(value=2), ONE, 1)
    assert value(pool, jq.Wait(20)) == near(ratio * math.exp(-20 * (1 - ratio)))
