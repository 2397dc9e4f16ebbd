"""Each test makes a slip, and then does what the message says."""

import csv
import re
import shlex
from pathlib import Path

import pytest

from jaxq.cli import main
from jaxq.cli.wording import as_typed

LINK = """
queue = { kind = "fluid", capacity = "1 Mbit/s" }
traffic = { kind = "compound_poisson", arrival_rate = "200/s", size = { kind = "exponential", mean = "1 kB" } }
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("link.toml").write_text(LINK)

    def run(line):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line)[1:])
        return stopped.value.code, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("line", "suggestion", "follow"),
    [
        ("jaxq estimate link.toml --buffer 20kB --loss 1e-3", r"run: (jaxq .*)", "{said}"),
        ("jaxq dimension link.toml --delay 5ms", r"Add (--target \S+\d)", "{line} {said}"),
        ("jaxq estimate link.toml --tail 5kB", r"above (1\.6) Mbit/s", "{line} --capacity {said}1 Mbit/s"),
        (
            "jaxq estimate link.toml --capacity 2Mbit/s --loss",
            r"ask for (--tail)",
            "jaxq estimate link.toml --capacity 2Mbit/s {said} 1kB",
        ),
        (
            "jaxq dimension link.toml --loss 1e-3 --buffer 9kB --vary servers",
            r"Use (--vary \w+)",
            "jaxq dimension link.toml --loss 1e-3 --buffer 9kB {said}",
        ),
        (
            "jaxq estimate link.toml --capacity 2Mbit/s --tail 5kB --method time_grid",
            r"Use (--method \w+)",
            "jaxq estimate link.toml --capacity 2Mbit/s --tail 5kB {said}",
        ),
    ],
)
def test_the_suggested_command_works(run, line, suggestion, follow):
    status, message = run(line)
    assert status == 2
    assert run(follow.format(line=line, said=re.search(suggestion, message)[1]))[0] == 0


def test_a_unit_needs_no_quotes_and_other_stray_words_are_named(run):
    status, out = run("jaxq exact link.toml --capacity 10 Mbit/s --buffer 5 ms --tail 1 kB 2 kB")
    assert (status, "6.25 kB (5 ms)" in out, "P(backlog > 2 kB)" in out) == (0, True, True)
    assert "'fast' belongs to no option" in run("jaxq exact link.toml --capacity 10Mbit/s fast --loss")[1]


def test_names_become_options_but_not_in_the_users_text():
    message = "In 'max_seconds', it ran out. A max_seconds of 2,000 would do, or raise rel_error."
    assert as_typed(message) == "In 'max_seconds', it ran out. --max-seconds 2000 would do, or raise --rel-error."


def test_a_fleet_has_units_and_a_bad_cell_is_told_what_its_field_takes(run):
    header = "name,buffer,traffic.kind,traffic.rate,traffic.count,"
    header += "traffic.on.kind,traffic.on.mean,traffic.off.kind,traffic.off.mean"
    row = ",2 MB,on_off,1 Gbit/s,{},exponential,1 ms,exponential,9 ms\n"
    Path("in.csv").write_text(f"{header}\na{row.format(4)}b{row.format('four')}")
    status, out = run(line := "jaxq fleet in.csv -o out.csv --loss 1e-6 --formula-only")
    assert (status, "'four' is not a whole number. Give a whole number from 1" in out) == (3, True)
    first = next(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert first["capacity_with_unit"] == f"{float(first['capacity']) / 1.25e5:.5g} Mbit/s"
    Path("in.csv").write_text(f"{header}\na{row.format(4)}b{row.format(4)}")
    assert run(f"{line} --resume")[0] == 0
    assert next(csv.DictReader(Path("out.csv").read_text().splitlines())) == first
