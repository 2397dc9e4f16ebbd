"""The questions of the calibration study, by family. Each has an answer that no sampler of jaxq gave."""

import math
from typing import Any, NamedTuple

from models import CAPPED, CELLS, CYCLE, ONE, mg1, sources, sparse
from scipy import integrate, optimize

import jaxq as jq


class Case(NamedTuple):
    """With no `truth`, it is that of `exact`."""

    name: str
    queue: Any
    measure: Any
    method: str = "auto"
    truth: float | None = None


def lomax(alpha, scale=1.0):
    return jq.Lomax(alpha=alpha, scale=scale)


def exponential(mean=1.0):
    return jq.Exponential(mean=mean)


def memoryless(count, on, off, rate):
    return jq.OnOff(exponential(on), exponential(off), rate, count)


def geometric(count, on, off, rate):
    return jq.OnOff(jq.Geometric(mean=on), jq.Geometric(mean=off), rate, count)


def one_source(on, load, buffer=math.inf, rate=2.0):
    return jq.FluidQueue(jq.OnOff(on, exponential(float(on.mean) * (2 / load - 1)), rate), rate / 2, buffer)


def jobs(size, load):
    return jq.CompoundPoisson(load / float(size.mean), size)


def heavy_off(alpha, capacity, level):
    """One source of rate 2 with exponential on periods is a GI/M/1 queue, whose tail is an exponential."""
    source = jq.OnOff(exponential(), lomax(alpha), 2)

    def surplus(theta):
        unfilled = integrate.quad(lambda y: math.exp(-y) * (1 + y / (theta * capacity)) ** -alpha, 0, 60, points=[0.1])
        return unfilled[0] - theta * (2 - capacity)

    theta = optimize.brentq(surplus, 1e-3, 1 / (2 - capacity))
    truth = float(source.mean_rate) / capacity * math.exp(-theta * level)
    return Case(f"Lomax({alpha}) off periods", jq.FluidQueue(source, capacity), jq.Tail(level), truth=truth)


def in_cells(on, off, buffer):
    return jq.SlottedQueue(jq.OnOff(on, off, 2) + CELLS, 2, buffer)


LOSS, TWIST = jq.Loss(), "hazard_twist"
EXAMPLE, PARETO = sources(10, 2, 1.3, 1 / 0.012), sources(10, 2, 2.5, 10)
RARE_HEAVY = jq.Mixture(weights=[1 - 1e-6, 1e-6], components=[lomax(5, 4), lomax(1.5)])
TWO_WAYS = memoryless(20, 1, 2.5, 1) + memoryless(2, 2, 200, 4)
SELDOM = memoryless(20, 1, 2.5, 1) + memoryless(3, 2, 1e7, 6)
RARE_STATE = jq.MarkovFluid([[-1, 1, 0], [2, -2 - 1e-8, 1e-8], [0.05, 0, -0.05]], [0, 3, 4])
FLOWS = jq.Flows(5, exponential(), 1)

FAMILIES = {
    "M/G/1, conditional Monte Carlo": [
        Case("Lomax(1.05)", mg1(lomax(1.05), 0.5), jq.Tail(1e31)),
        Case("Lomax(1.5), load 0.98", mg1(lomax(1.5), 0.98), jq.Tail(1e20)),
        Case("Lomax(5)", mg1(lomax(5, 4), 0.8), jq.Tail(30_000)),
        Case("Lomax(5), load 0.98, one term or many", mg1(lomax(5, 4), 0.98), jq.Tail(1200)),
        Case("Weibull(0.5), load 0.98", mg1(jq.Weibull(shape=0.5, scale=1), 0.98), jq.Tail(6000)),
        Case("a rare, heavier class", mg1(RARE_HEAVY, 0.7), jq.Tail(300)),
        Case("Lomax(2.5) at 1e-9 scale", mg1(lomax(2.5, 1e-9), 0.7), jq.Tail(1e-3)),
    ],
    "Lindley, exponential tilt and plain": [
        Case("Gamma(3), load 0.9", mg1(jq.Gamma(shape=3, scale=1), 0.9), jq.Tail(600)),
        Case("M/D/1, load 0.2", mg1(ONE, 0.2), jq.Tail(12.5)),
        Case("M/M/1, load 0.98", mg1(exponential(), 0.98), jq.Tail(300)),
        Case("M/M/1 at 1e12 scale", mg1(exponential(1e12), 0.5), jq.Tail(5e13)),
        Case("M/M/1, common", mg1(exponential(), 0.5), jq.Tail(7), "plain"),
    ],
    "Lindley, hazard twist": [
        Case("Lomax(1.3)", mg1(lomax(1.3), 0.2), jq.Tail(3000), TWIST),
        Case("Lomax(5), one term or many", mg1(lomax(5, 4), 0.9), jq.Tail(170), TWIST),
        Case("Zeta(3), loss", jq.LindleyQueue(sparse(jq.Zeta(alpha=3), 0.5), ONE, 700), LOSS),
        Case("Zeta(3), loss at load 0.98", jq.LindleyQueue(sparse(jq.Zeta(alpha=3), 0.8824), ONE, 300), LOSS),
        Case("capped, just past one cap", CAPPED, jq.Tail(310)),
        Case("capped, two arrivals or three", jq.LindleyQueue(CAPPED.work, ONE, 590), LOSS),
    ],
    "One on/off source": [
        Case("Lomax(1.05), loss", one_source(lomax(1.05), 0.02, 1000), LOSS),
        Case("Lomax(1.3), tail", one_source(lomax(1.3), 0.1), jq.Tail(100), TWIST),
        Case("Lomax(2.5), loss at 1e12 scale", one_source(lomax(2.5), 0.5, 2e15, rate=2e12), LOSS),
        Case("Lomax(4), loss at load 0.83", one_source(lomax(4), 0.83, 60), LOSS),
        Case("Lomax(4), loss at load 0.93", one_source(lomax(4), 0.93, 120), LOSS),
        Case("Lomax(5), loss", one_source(lomax(5), 0.5, 3000), LOSS),
        Case("Lomax(2.5), loss at load 0.98", one_source(lomax(2.5), 0.98, 300), LOSS),
        Case("Lomax(2.5), seldom on", one_source(lomax(2.5), 1e-6), jq.Tail(30), TWIST),
        Case("capped, two bursts or three", one_source(jq.Capped(base=lomax(2.5), cap=100), 0.5), jq.Tail(190), TWIST),
        heavy_off(1.5, 1.0, 40),
        heavy_off(1.05, 0.5, 25),
    ],
    "Markov sources and flows": [
        Case("20 sources", jq.FluidQueue(memoryless(20, 1, 2.5, 1), 8.5, 35), LOSS),
        Case("20 sources at a critical rate", jq.FluidQueue(memoryless(20, 1, 2.5, 1), 9, 10), jq.Full()),
        Case("20 sources, load 0.98", jq.FluidQueue(memoryless(20, 1, 2.5, 1), 5.83, 60), LOSS),
        Case("20 sources at 1e-9 scale", jq.FluidQueue(memoryless(20, 1e-9, 2.5e-9, 1), 8.5), jq.Tail(1e-8)),
        Case("two classes that compete", jq.FluidQueue(TWO_WAYS, 11.5, 5), LOSS),
        Case("a rare class that takes over", jq.FluidQueue(TWO_WAYS, 11.5, 25), LOSS),
        Case("one that is seldom on", jq.FluidQueue(SELDOM, 9.5), jq.Tail(15)),
        Case("a chain with a rare, long state", jq.FluidQueue(RARE_STATE, 2, 20), LOSS),
        Case("a chain with a state of no drift", jq.FluidQueue(CYCLE, 2, 60), LOSS),
        Case("the same, tilted", jq.FluidQueue(CYCLE, 2), jq.Tail(80)),
        Case("flows", jq.FluidQueue(FLOWS, 8.5, 35), LOSS),
        Case("flows, or flows and a rare source", jq.FluidQueue(FLOWS + memoryless(2, 2, 1e4, 4), 9.5, 20), LOSS),
    ],
    "Slotted": [
        Case("D-BMAP", jq.SlottedQueue(CELLS, 1.5, 20), LOSS),
        Case("D-BMAP, tilted", jq.SlottedQueue(CELLS, 1.5), jq.Tail(40)),
        Case("a heavy source beside it", in_cells(jq.DiscretePareto(alpha=1.5), jq.Geometric(mean=50), 100), LOSS),
        Case("a rare one", in_cells(jq.DiscretePareto(alpha=2.5), jq.Geometric(mean=1e6), 20), LOSS),
        Case(
            "a rare, light one beside eight",
            jq.SlottedQueue(geometric(8, 2, 6, 1) + geometric(1, 4, 1e6, 3), 4, 25),
            LOSS,
        ),
        Case(
            "one rare source or two, beside ten",
            jq.SlottedQueue(geometric(10, 2.15, 4.3, 1) + geometric(2, 7.5, 17_000, 3), 5, 113),
            LOSS,
        ),
    ],
    "Lévy input": [
        Case("Brownian, loss", jq.FluidQueue(jq.Brownian(0.5), 1, 25), LOSS),
        Case("Brownian, at a given time", jq.FluidQueue(jq.Brownian(), 0.5), jq.Tail(12, at=10)),
        Case("Lomax(3) jumps, loss at load 0.9", jq.FluidQueue(jobs(lomax(3, 2), 0.9), 1, 500), LOSS),
        Case("Lomax(1.1) jumps, loss", jq.FluidQueue(jobs(lomax(1.1), 0.02), 1, 1000), LOSS),
        Case("a rare, heavier class", jq.FluidQueue(jobs(exponential(), 0.5) + jobs(lomax(2), 1e-7), 1, 36), LOSS),
        Case("capped jumps, two or three", jq.FluidQueue(jobs(jq.Capped(base=lomax(2.8), cap=100), 0.3), 1, 195), LOSS),
        Case("stable(1.7)", jq.FluidQueue(jq.Stable(alpha=1.7, beta=1), 1), jq.Tail(1000)),
    ],
    "Tandems": [
        Case("Brownian, at the critical rate", jq.TandemQueue(jq.Brownian(), [2, 1]), jq.Tail(15)),
        Case("Brownian, shaping", jq.TandemQueue(jq.Brownian(), [1.5, 1]), jq.Tail(8)),
        Case("exponential jumps", jq.TandemQueue(jobs(exponential(), 0.5), [1.5, 1]), jq.Tail(30)),
        Case("Lomax(3.5) jumps", jq.TandemQueue(jobs(lomax(3.5, 2.5), 0.5), [2, 1]), jq.Tail(100)),
    ],
    # No solver covers these. Each truth is from 8 runs of an independent sampler, to a standard error of 0.4% or less.
    "Many heavy sources": [
        Case("Example 1", jq.FluidQueue(EXAMPLE, 5, 1000), LOSS, truth=3.80e-5),
        Case("Example 1, next to a critical rate", jq.FluidQueue(EXAMPLE, 6.68, 1000), LOSS, truth=5.586e-7),
        Case("Example 1, six at once", jq.FluidQueue(EXAMPLE, 11.5, 1000), LOSS, truth=2.04e-12),
        Case("Pareto(2.5)", jq.FluidQueue(PARETO, 6.2, 20), LOSS, truth=1.316e-5),
    ],
}
