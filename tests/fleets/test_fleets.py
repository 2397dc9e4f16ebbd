import csv
import io
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import LINK_SCENARIO, near, pareto_sources

import jaxq as jq
from jaxq import progress
from jaxq.estimation.modes.laws import table_of
from jaxq.kernels.sampler import knots_of, sampler
from jaxq.tables import as_text

LINKS = "name,buffer,traffic.count,traffic.on.alpha,target\nZürich,1000,10,,\nLyon,2500.5,12,1.5,1e-4\n"


@pytest.fixture
def fleet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("link.toml").write_text(LINK_SCENARIO.replace("capacity = 5\n", ""))

    def fleet(links, encoding="utf-8", **settings):
        Path("in.csv").write_bytes(links.encode(encoding))
        settings = {"scenario": "link.toml", "simulate": False} | settings
        return jq.dimension_fleet("in.csv", "out.csv", jq.Loss(), 1e-6, **settings)

    return fleet


def designs(separator=","):
    return list(csv.DictReader(io.StringIO(Path("out.csv").read_text(encoding="utf-8-sig")), delimiter=separator))


@pytest.mark.slow
def test_each_link_gets_a_checked_design_and_one_shape_compiles_once(fleet):
    compilations, after_first = [], []

    def count(event, seconds, **_):
        compilations.extend([seconds] * event.endswith("jaxpr_to_mlir_module_duration"))

    def watch(line):
        after_first.extend([len(compilations)] * line.startswith("link 2 "))

    # What other tests compiled would hide a second compilation, and what they tabulated would put off the first.
    jax.clear_caches()
    for tabulated in (sampler, knots_of, table_of):
        tabulated.cache_clear()
    jax.monitoring.register_event_duration_secs_listener(count)
    with progress.watching(watch):
        done = fleet(LINKS, simulate=True)
    jax.monitoring.unregister_event_duration_listener(count)
    assert (done.designed, done.failed) == (2, 0)
    assert 0 < after_first[0] == len(compilations)
    first, second = designs()
    alone = jq.dimension(jq.FluidQueue(pareto_sources(off=83.3), 1, 1000), jq.Loss(), 1e-6)
    assert (first["name"], first["status"]) == ("Zürich", "checked")
    assert float(first["capacity"]) == near(alone.queue.capacity, rel=0.015)
    assert float(second["high"]) <= float(second["target"]) == 1e-4


@pytest.mark.parametrize(
    ("links", "encoding", "separator"),
    [
        (LINKS.replace("\n", "\r\n"), "utf-8-sig", ","),
        (LINKS.replace(",", "\t"), "utf-16", "\t"),
        (LINKS.replace(",", "\t"), "utf-16-le", "\t"),
        ("Our links\n\n" + LINKS.replace("name,buffer", "Name, Buffer") + ",,,,\n", "cp1252", ","),
        (LINKS.replace("1000", '"1,000"').replace("2500.5", '"2,500.50"').replace("1e-4", "0.01%"), "utf-8", ","),
        (LINKS.replace(",", ";").replace("1.5", "1,5").replace("2500.5", "2.500,5"), "cp1252", ";"),
    ],
)
def test_a_file_as_people_save_it(fleet, links, encoding, separator):
    fleet(LINKS)
    clean = [(row["name"], row["capacity"]) for row in designs()]
    fleet(links, encoding, overwrite=True)
    assert [(row["name"], row["capacity"].replace(",", ".")) for row in designs(separator)] == clean


def test_a_row_can_be_a_whole_scenario(fleet):
    fleet(
        "name,buffer,traffic.kind,traffic.count,traffic.rate,traffic.on.kind,traffic.on.alpha,traffic.on.minimum,"
        "traffic.off.kind,traffic.off.mean,# site\nA,1 MB,on_off,10,2 kB/s,Pareto,1.3,1 s,exponential,83.3 s,north\n",
        scenario=None,
    )
    (with_units,) = designs()
    fleet(LINKS, overwrite=True)
    assert float(with_units["capacity"]) == near(1000 * float(designs()[0]["capacity"]), rel=1e-4)
    assert with_units["units"] == "bytes and seconds"


def test_bad_rows_are_reported_and_the_rest_are_done(fleet):
    done = fleet(LINKS + "A,-1,10,,\nB,5,10,0.9,\nC,5,10\nD,5,1,0,,,7\nE,five,10,,\nF,5,10,,2\nG,5,10,,\n")
    assert [row["status"] for row in designs()] == ["unchecked"] * 2 + ["failed"] * 6 + ["unchecked"]
    for note, part in zip(done.notes, ["negative", "infinite mean", "cells", "cells", "five", "target"], strict=True):
        assert part in note
    assert designs()[2]["message"].startswith("Line 4, queue.buffer")


def test_a_number_that_could_be_read_two_ways_is_refused(fleet):
    assert "may mean 1.500 or 1500" in fleet("name;buffer\nA;1.500\nB;20\n").notes[0]


def test_finished_rows_survive_an_interrupt(fleet, monkeypatch):
    fleet(LINKS)
    whole, solve = Path("out.csv").read_bytes(), jq.dimension_by_formula

    def interrupted(queue, measure, target, **named):
        if target == 1e-4:
            raise KeyboardInterrupt
        return solve(queue, measure, target, **named)

    with monkeypatch.context() as patch:
        patch.setattr("jaxq.fleets.api.dimension_by_formula", interrupted)
        with pytest.raises(KeyboardInterrupt):
            fleet(LINKS, overwrite=True)
    assert [row["name"] for row in designs()] == ["Zürich"]
    for _ in range(2):
        done = fleet(LINKS, resume=True)
        assert (done.resumed, done.designed, Path("out.csv").read_bytes()) == (1, 1, whole)
        Path("out.csv").write_bytes(whole[:-9])
    assert fleet(LINKS.replace("2500.5", "99"), resume=True).designed == 1


def test_no_file_is_lost(fleet):
    fleet(LINKS)
    saved = Path("out.csv").read_bytes()
    with pytest.raises(jq.InputError, match="also an input"):
        jq.dimension_fleet("in.csv", "in.csv", jq.Loss(), 1e-6, overwrite=True)
    with pytest.raises(jq.InputError, match="exists"):
        fleet(LINKS)
    with pytest.raises(jq.InputError, match="would all be lost"):
        fleet(LINKS, resume=True, seed=1)
    with pytest.raises(jq.InputError, match="Did you mean 'buffer'"):
        fleet(LINKS.replace("buffer", "bufer"), overwrite=True)
    assert Path("out.csv").read_bytes() == saved


def test_names_cannot_become_formulas(fleet):
    fleet('name,buffer\n=1+1,5\n@SUM(A1),5\n"a;-2+3",5\n+cmd,=x\nplain-name,5\n')
    assert [row["name"] for row in designs()] == ["'=1+1", "'@SUM(A1)", "a;'-2+3", "'+cmd", "plain-name"]
    assert (as_text("\t=1"), as_text(" -1")) == ("'\t'=1", "' -1")


PRICES = {"capacity": 1.0}


def test_a_cost_function_with_other_prices_is_not_resumed(fleet, monkeypatch):
    table = np.ones(2000)

    def cost(capacity):
        return PRICES["capacity"] * table[1000] * capacity

    def again():
        return fleet("name,buffer\nA,1000\n", simulate=True, resume=True, cost=cost, options={"capacity": [25]})

    assert (again().designed, again().resumed) == (1, 1)
    with monkeypatch.context() as patch:
        patch.setitem(PRICES, "capacity", 2.0)
        with pytest.raises(jq.InputError, match="other links or settings"):
            again()
    table[1000] = 3
    with pytest.raises(jq.InputError, match="other links or settings"):
        again()


def test_a_row_of_totals_is_not_a_link(fleet):
    done = fleet(LINKS + "Total:,3500.5,22,,\n")
    assert (done.designed, done.totals, [row["name"] for row in designs()]) == (2, (4,), ["Zürich", "Lyon"])
