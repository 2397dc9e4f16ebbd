"""The manual's table of queues, traffic and verbs. Other tests check the numbers."""

import functools
import math
import re
from pathlib import Path

import pytest
from helpers import CELLS, CYCLE, JOBS, ONE, ZETA, exponential_sources, mg1, pareto_flows, pareto_sources

import jaxq as jq
from jaxq.kernels import loop
from jaxq.kernels.queues import forward, lindley

PAGE = (Path(__file__).parents[1] / "docs/choosing.md").read_text(encoding="utf-8")
HEADER, _, *ROWS = (line.strip("| ").split(" | ") for line in re.findall(r"^\|.*", PAGE.split("## What")[1], re.M))
SLOTTED_SOURCE = jq.OnOff(jq.DiscretePareto(alpha=1.5), jq.Geometric(mean=50), 1)
SPARSE_CELLS = jq.DBMAP([[[0.7]], [[0.2]], [[0.1]]])


def link(kind, traffic, capacity):
    return functools.partial(kind, traffic, capacity)


def steps(queue):
    return functools.partial(jq.LindleyQueue, queue.work, queue.drain)


def tandem(traffic, *capacities):
    return lambda _: jq.TandemQueue(traffic, capacities)


QUEUES = {
    ("Fluid", "one heavy-tailed `OnOff` source"): link(jq.FluidQueue, pareto_sources(count=1), 1),
    ("Fluid", "several, which overflow only together"): link(jq.FluidQueue, pareto_sources(), 5),
    ("Fluid", "heavy-tailed `Flows`"): link(jq.FluidQueue, pareto_flows(), 3),
    ("Fluid", "`MarkovFluid`, exponential periods"): link(jq.FluidQueue, CYCLE + exponential_sources(), 9),
    ("Fluid", "light-tailed `CompoundPoisson`"): link(jq.FluidQueue, JOBS, 1),
    ("Fluid", "`Brownian`"): link(jq.FluidQueue, jq.Brownian(0.5), 1),
    ("Fluid", "`Stable` that only jumps up"): link(jq.FluidQueue, jq.Stable(1.5, 1, 0.1, 0.1), 1),
    ("Fluid", "`DBMAP`"): link(jq.FluidQueue, CELLS, 2),
    ("Fluid", "`Trace`"): link(jq.FluidQueue, jq.Trace(times=[0, 1, 2], sizes=[30, 1, 30]), 40),
    ("Slotted", "`DBMAP`"): link(jq.SlottedQueue, CELLS, 2),
    ("Slotted", "`DBMAP` and one heavy-tailed source"): link(jq.SlottedQueue, SPARSE_CELLS + SLOTTED_SOURCE, 1),
    ("Slotted", "heavy-tailed `Flows`"): link(jq.SlottedQueue, pareto_flows(), 3),
    ("Slotted", "Lévy input"): link(jq.SlottedQueue, JOBS, 1),
    ("Tandem", "light-tailed Lévy input"): tandem(jq.Brownian(), 1.5, 1),
    ("Tandem", "bursts or Markov traffic"): tandem(pareto_sources(), 7, 5),
    ("Lindley", "light-tailed work, exponential drains"): steps(mg1(jq.Exponential(mean=1), 0.5)),
    ("Lindley", "heavy-tailed work on a lattice"): steps(jq.LindleyQueue(ZETA, ONE)),
}
VERBS = {"simulate": functools.partial(jq.simulate, paths=64, horizon=100)}


class Begun(Exception):
    """The verb took the question, and went as far as its kernel."""


def begin(*_):
    raise Begun


def answers(verb, queue_for, buffer, measure):
    try:
        verb(queue_for(buffer), measure)
    except (Begun, jq.InputError) as ending:
        return isinstance(ending, Begun)
    return True


def cell(name, queue_for):
    verb, questions = VERBS.get(name, getattr(jq, name)), {"Loss": (20, jq.Loss()), "Tail": (math.inf, jq.Tail(20))}
    return ", ".join(word for word, question in questions.items() if answers(verb, queue_for, *question)) or "no"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxq.AssumptionWarning")
@pytest.mark.parametrize("row", ROWS, ids=lambda row: " ".join(row[:2]))
def test_each_verb_answers_just_what_the_table_says(row, monkeypatch):
    for module, kernel in ((loop, "start"), (forward, "start"), (lindley, "advance")):
        monkeypatch.setattr(module, kernel, begin)
    assert [cell(name.strip("`"), QUEUES[row[0], row[1]]) for name in HEADER[2:]] == row[2:]
