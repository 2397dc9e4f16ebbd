import dataclasses
import json
import math
import pickle

import jax
import pytest
from helpers import EXAMPLES, near
from scipy import stats

import jaxq as jq
from jaxq.units import Dimension, format_quantity

E = jq.Exponential
SOURCES = jq.OnOff(jq.Pareto(alpha=1.44, minimum="2 ms"), E(mean="400 ms"), "1 Gbit/s", 12)
JOBS = jq.LindleyQueue(E(mean="10 ms"), E(mean="12.5 ms"))


def test_strings_give_the_model_that_plain_numbers_do():
    typed = jq.FluidQueue(SOURCES, capacity="10 Gbit/s", buffer="5 ms")
    plain = jq.FluidQueue(jq.OnOff(jq.Pareto(alpha=1.44, minimum=0.002), E(mean=0.4), 1.25e8, 12), 1.25e9, 6.25e6)
    assert (typed == plain, jax.tree.structure(typed) == jax.tree.structure(plain)) == (True, True)
    assert jq.MarkovFluid([["-1/s", "60/min"], ["2/s", "-2/s"]], [0, "8 kbit/s"]).mean_rate == near(1000 / 3)
    assert jq.ServerPool("30/h", E(mean="3 min"), 2).utilisation == near(0.75)


@pytest.mark.parametrize("copy", [lambda own: own, lambda own: pickle.loads(pickle.dumps(own)), dataclasses.replace])
def test_a_message_has_the_units_that_the_model_came_with(copy):
    loaded = dataclasses.replace(jq.load(EXAMPLES / "uplink.toml"), capacity=1e6, buffer=math.inf)
    for queue, words in ((jq.FluidQueue(SOURCES, "100 Mbit/s"), "above 193.2 Mbit/s"), (loaded, r"above 1.\d+ Gbit/s")):
        with pytest.raises(jq.InputError, match=words):
            jq.estimate(copy(queue), jq.Tail("1 MB"))


def test_results_show_levels_units_and_numbers():
    curve = jq.exact(JOBS, jq.Tail(["100 ms", "1 s"]))
    assert str(curve).splitlines()[1].startswith("P(backlog > 1 s) = 1.65e-09")
    assert (f"{curve:.1e}", f"{jq.exact(JOBS, jq.Tail(1)):.2e}") == ("1.1e-01, 1.6e-09", "1.65e-09")
    unsure = jq.Estimate(value=2.0, low=1.0, high=4.0, std_error=1.0, reliable=False, method="plain")
    assert (f"{unsure:.1f}", json.loads(json.dumps(dataclasses.asdict(unsure)))["low"]) == ("between 1.0 and 4.0", 1)
    design = jq.dimension(JOBS, jq.Tail("1 s"), 1e-6)
    assert str(design).splitlines()[0].split() == ["Capacity", f"{1000 * design.sizes['capacity']:.5g}", "ms"]


def test_bounds_and_gradients_show_their_values():
    link = jq.FluidQueue(jq.Brownian(), 1)
    assert "high=0.1353" in repr(jq.bounds(link, jq.Tail(1)))
    assert "capacity=-2.0" in repr(jax.grad(lambda own: jq.asymptotic(own, jq.Tail(1), log=True))(link))
    with pytest.warns(jq.AssumptionWarning, match="log=True"):
        assert jq.asymptotic(link, jq.Tail(100)) == 0
    assert jq.asymptotic(link, jq.Tail(100), log=True) == near(-200)


def test_an_exact_answer_with_five_digits_is_reliable():
    found = jq.exact(jq.LindleyQueue(E(mean=0.99), E(mean=1)), jq.Tail(60 * 99))
    assert (found.reliable, found.low < 0.99 * math.exp(-60) < found.high) == (True, True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jq.FluidQueue(SOURCES, "5 ms"), "capacity: its unit does not match.*Give a rate"),
        (lambda: jq.FluidQueue(SOURCES, "fast"), 'Give a rate, such as "10 Gbit/s"'),
        (lambda: jq.OnOff(E(mean="1 kB"), E(mean="1 s"), "1 Mbit/s"), "on: its unit does not match"),
        (lambda: jq.CompoundPoisson("1/s", E(mean="1 s")), "size: its unit does not match"),
        (lambda: jq.LindleyQueue(E(mean="1 kB"), E(mean="1 s")), "drain: its unit does not go with"),
        (lambda: jq.FluidQueue(jq.Constant(3), "1 Gbit/s"), "traffic: it has no units"),
        (lambda: jq.SlottedQueue(SOURCES, "1 Gbit/s"), "takes no units"),
        (lambda: jq.estimate(jq.FluidQueue(SOURCES, "5 Gbit/s"), jq.Tail("5 ms")), "ask for Delay"),
        (lambda: jq.Pareto(1.3, 1), r"Write Pareto\(alpha=..., minimum=...\)"),
        (lambda: E(scale=2), r"no argument 'scale'. Write Exponential\(mean=...\)"),
    ],
)
def test_slips_are_refused_with_what_works(call, words):
    with pytest.raises(jq.InputError, match=words):
        call()


def test_a_wrong_name_is_still_a_type_error_and_loaded_laws_serve_any_use():
    with pytest.raises(TypeError):
        E(scale=2)
    period = jq.load(EXAMPLES / "uplink.toml").traffic.parts[0].off
    assert jq.CompoundPoisson(5, period).mean_rate == near(2)


@pytest.mark.slow
def test_the_hint_for_a_buffer_with_no_room_gives_the_chance_of_excess_demand():
    small = jq.estimate(jq.FluidQueue(SOURCES, "1.5 Gbit/s", 0), jq.Full()).remark.rpartition("such as ")[2][:-1]
    found = jq.estimate(jq.FluidQueue(SOURCES, "1.5 Gbit/s", small), jq.Full())
    assert abs(found.value - stats.binom.sf(1, 12, SOURCES.on_probability)) < 4 * found.std_error


@pytest.mark.parametrize(("seconds", "text"), [(0.94, "940 ms"), (0.997, "1 s")])
def test_a_number_that_rounds_up_takes_the_next_unit(seconds, text):
    assert format_quantity(seconds, Dimension.TIME, 2) == text
