"""What must hold for any parameters. Work conservation is tested beside each kind of queue's sample paths."""

import contextlib
import io
import json
import math
import re
import tomllib

import jax
import numpy as np
import pytest
from helpers import CELLS, CYCLE, LINK_SCENARIO, assert_agrees, exponential_sources, near, pareto_sources, sampled
from hypothesis import given, settings, strategies as st

import jaxq as jq
from jaxq.cli import main
from jaxq.kernels.queues.replay import replay
from jaxq.model import Pieces, digest
from jaxq.model.quantities import Origin
from jaxq.scenario.writing import write_scenario
from jaxq.units import Dimension

seeds, alphas = st.integers(0, 1000), st.floats(1.1, 4)
capacities, buffers, growths = st.floats(2.5, 9), st.floats(0.5, 50), st.floats(1.01, 3)
scales = st.integers(-9, 12).map(lambda power: 10.0**power)


@given(alpha=alphas, capacity=capacities, buffer=buffers, growth=growths, seed=seeds)
def test_loss_falls_as_capacity_or_buffer_grows(alpha, capacity, buffer, growth, seed):
    def losses(capacity, buffer):
        link = jq.FluidQueue(pareto_sources(alpha, off=20), capacity, buffer)
        paths = jq.simulate(link, jq.Loss(), paths=64, horizon=300, seed=seed).averages
        return np.append(paths, jq.exact(jq.FluidQueue(exponential_sources(10), capacity, buffer), jq.Loss()).value)

    base = losses(capacity, buffer) * (1 + 1e-9)
    assert np.all(losses(capacity * growth, buffer) <= base)
    assert np.all(losses(capacity, buffer * growth) <= base)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The formula gives more than 1")
@settings(max_examples=6)
@given(alpha=alphas, capacity=capacities, buffer=buffers, time=scales, work=scales)
def test_changing_units_changes_nothing(alpha, capacity, buffer, time, work):
    plain = jq.FluidQueue(pareto_sources(alpha, 50), capacity, buffer)
    sources = pareto_sources(alpha, 50 * time, 2 * work / time, minimum=time)
    scaled = jq.FluidQueue(sources, capacity * work / time, buffer * work)
    with jax.enable_x64(True):
        assert jq.asymptotic(scaled, jq.Loss(), method="smooth") == near(
            jq.asymptotic(plain, jq.Loss(), method="smooth")
        )
    other = sampled(plain, jq.Loss(), seed=1)
    assert_agrees(sampled(scaled, jq.Loss()), other.value, other.std_error)


@pytest.mark.slow
@settings(max_examples=4)
@given(alpha=alphas, capacity=capacities, buffer=buffers)
def test_splitting_a_class_changes_nothing(alpha, capacity, buffer):
    def links(sources):
        return [jq.FluidQueue(own, capacity, buffer) for own in (sources(10), sources(4) + sources(6))]

    whole, split = links(exponential_sources)
    assert jq.exact(split, jq.Loss()).value == near(jq.exact(whole, jq.Loss()).value)
    whole, split = links(lambda count: pareto_sources(alpha, count=count))
    other = sampled(whole, jq.Loss(), seed=1)
    assert_agrees(sampled(split, jq.Loss()), other.value, other.std_error)


def backlogs(times, rates, capacity, buffer, first=0.0):
    """At each time after the first, for a rate that is constant in between."""
    sizes = np.array([capacity], float), np.array([buffer], float), None
    pieces = np.append(0.0, np.diff(times)), np.append(0.0, rates[:-1]), np.append(first, 0 * rates[1:])
    with jax.enable_x64(True):
        return [replay(Pieces(*(own[: end + 1] for own in pieces)), *sizes).backlog[0] for end in range(1, len(times))]


@settings(max_examples=10)
@given(shares=st.tuples(capacities, capacities), buffer=buffers, seed=seeds)
def test_multiplexing_never_adds_backlog(shares, buffer, seed):
    """Proposition 2.1 of Jelenković and Momčilović (2003)."""
    links = [jq.FluidQueue(pareto_sources(off=15), share, buffer) for share in shares]
    paths = [jq.sample_path(link, horizon=40, seed=seed + place) for place, link in enumerate(links)]
    times = np.union1d(*(path.time for path in paths))
    rates = sum(path.rate[np.searchsorted(path.time, times, side="right") - 1] for path in paths)
    apart = sum(np.interp(times[1:], path.time, path.backlog) for path in paths)
    assert np.all(backlogs(times, rates, sum(shares), buffer) <= apart + 1e-9)


@settings(max_examples=10)
@given(capacity=capacities, buffer=buffers, seed=seeds)
def test_free_space_is_at_most_the_backlog_of_the_mirrored_queue(capacity, buffer, seed):
    """Lemma 2.1 of the same. The mirrored queue is fed at the capacity, and served at the input rate."""
    path = jq.sample_path(jq.FluidQueue(pareto_sources(off=8), capacity, buffer), horizon=40, seed=seed)
    mirrored = backlogs(path.time, 20 - path.rate, 20 - capacity, math.inf, first=buffer)
    assert np.all(buffer - path.backlog[1:] <= np.add(mirrored, 1e-9))


sizes = st.floats(1e-9, 1e12)
simple_laws = st.one_of(
    st.builds(jq.Pareto, alpha=alphas, minimum=sizes),
    st.builds(jq.Weibull, shape=st.floats(0.3, 3), scale=sizes),
    st.builds(jq.Exponential, mean=sizes),
    st.builds(jq.Empirical, values=st.lists(sizes, min_size=2, max_size=2)),
)
laws = simple_laws | st.builds(jq.Scaled, base=simple_laws, factor=alphas)
traffic = st.one_of(
    st.builds(jq.OnOff, laws, laws, sizes, st.integers(1, 1000)),
    st.builds(jq.Flows, sizes, laws, sizes),
    st.builds(jq.CompoundPoisson, sizes, laws),
    st.builds(jq.Stable, st.floats(1.1, 1.9), st.floats(-1, 1), sizes),
    st.just(CYCLE),
)
queues = st.one_of(
    st.builds(jq.FluidQueue, st.lists(traffic, min_size=1, max_size=3), sizes, sizes | st.just(math.inf)),
    st.builds(jq.TandemQueue, traffic, st.lists(sizes, min_size=2, max_size=3)),
    st.builds(jq.LindleyQueue, laws, laws, sizes),
    st.builds(jq.SlottedQueue, st.just(CELLS), sizes, sizes),
)


@settings(max_examples=60)
@given(queue=queues, suffix=st.sampled_from([".toml", ".json"]), has_units=st.booleans())
def test_a_saved_scenario_loads_equal(queue, suffix, has_units, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / f"saved{suffix}"
    if has_units and not isinstance(queue, jq.SlottedQueue):
        queue._keep(Origin(Dimension.WORK))
    write_scenario(path, queue, "a remark")
    assert digest(jq.load(path)) == digest(queue)


def ends_cleanly(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as stopped:
        main([*map(str, arguments), "--json"])
    if not out.getvalue():
        return stopped.value.code == 2 and bool(re.search("^jaxq: ", err.getvalue(), re.MULTILINE))
    return stopped.value.code in (0, 3) and isinstance(json.loads(out.getvalue(), parse_constant=pytest.fail), dict)


PLACES = ["queue", "queue.kind", "queue.capacity", "queue.buffer", "traffic", "traffic.rate", "traffic.on"]
PLACES += ["traffic.on.alpha", "traffic.on.minimum", "traffic.off.mean", "version"]
oddities = st.one_of(
    st.sampled_from([0, -1, 1, 1e-300, 1e-40, 1e40, 1e300, 10**400, math.nan, math.inf, None, True, [], {}, [[1]]]),
    st.sampled_from(["", "5 ms", "1,5", "1e999 B", "nan", "\0", "tandem", {"kind": "mixture"}]),
    st.floats(1e-3, 1e3),
    st.text(max_size=4),
)


@pytest.mark.slow
@settings(max_examples=60)
@given(place=st.sampled_from(PLACES), value=oddities)
def test_any_scenario_gives_a_result_or_a_clear_error(place, value, tmp_path_factory):
    table = document = tomllib.loads(LINK_SCENARIO.replace("[[traffic]]", "[traffic]"))
    *tables, key = place.split(".")
    for name in tables:
        table = table[name]
    table[key] = value
    (path := tmp_path_factory.getbasetemp() / "odd.json").write_text(json.dumps(document))
    assert ends_cleanly("estimate", path, "--loss", "--max-seconds", "0.3")


cells = st.sampled_from(["", "-1", "nan", "inf", "1e400", "1,5", '"', "2024-13-45", "2024-01-02 03:04", "x", "\0", "é"])
trace_rows = st.lists(st.integers(0, 10**4).map(str) | st.integers(0, 9).map(str) | cells, min_size=1, max_size=3)


@pytest.mark.slow
@settings(max_examples=100)
@given(
    header=st.sampled_from([[], ["time", "size"], ["start", "duration", "bytes"], ["timestamp", "rate"], ["size"]]),
    rows=st.lists(trace_rows, max_size=3),
    sound=st.integers(0, 6),
    separator=st.sampled_from(",;\t "),
)
def test_any_trace_gives_a_result_or_a_clear_error(header, rows, sound, separator, tmp_path_factory):
    lines = [header, *([str(row * row + 1)] * (len(header) or 2) for row in range(sound)), *rows]
    (path := tmp_path_factory.getbasetemp() / "odd.csv").write_text("\n".join(map(separator.join, lines)), "utf-8")
    assert ends_cleanly("estimate", path, "--loss", "--capacity", "1", "--buffer", "10")


@pytest.mark.parametrize(
    ("old", "new", "limit"),
    [
        ("count = 10", "count = 1_000_000_000", "1,000,000"),
        ('{ kind = "exp', '{ kind = "scaled", factor = 1, base = ' * 30 + '{ kind = "exp', "8 deep"),
        ("83.3", "[" * 100_000, "8 deep"),
    ],
    ids=["a billion sources", "nested laws", "nested lists"],
)
def test_absurd_sizes_are_refused_with_the_limit(old, new, limit, tmp_path):
    (tmp_path / "big.toml").write_text(LINK_SCENARIO.replace(old, new).rstrip() + " }" * new.count("base"))
    with pytest.raises(jq.InputError, match=limit):
        sampled(jq.load(tmp_path / "big.toml"), jq.Loss())
