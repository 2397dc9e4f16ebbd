import doctest
import inspect
import re
import shlex
import shutil
from pathlib import Path

import dpkt
import nbclient
import nbformat
import numpy as np
import pytest

import jaxq as jq
from jaxq.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page, "python")], ids=lambda page: page.name)
def test_python_snippets_run(page):
    names = {}
    exec(compile("\n".join(snippets(page, "python")), str(page), "exec"), names)
    assert names["jq"] is jq


# Their examples compile shapes of their own.
SLOW = {"dimension_by_formula", "dimension_fleet", "estimator", "report", "sensitivity"}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in jq.__all__])
def test_docstring_examples_hold(name):
    example = doctest.DocTestParser().get_doctest(getattr(jq, name).__doc__, {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert (result.failed, result.attempted > 1) == (0, True)


@pytest.mark.parametrize("name", jq.__all__)
def test_a_docstring_covers_every_argument_and_the_result(name):
    thing = getattr(jq, name)
    text, has_none = thing.__doc__, name in ("JaxqError", "HostError", "AssumptionWarning", "TailKind")
    arguments = set() if has_none else set(inspect.signature(thing).parameters)
    if name == "Simulation":
        arguments -= set(inspect.signature(jq.Estimate).parameters)
    assert [own for own in arguments if own[0] != "_" and not re.search(rf"^ +\**{own}: ", text, re.MULTILINE)] == []
    if inspect.isfunction(thing):
        assert re.search("(Returns|Yields):.*Raises:", text, re.DOTALL)


def test_scenario_snippets_load(tmp_path):
    for text in snippets(ROOT / "docs/files.md", "toml"):
        (tmp_path / "a.toml").write_text(text)
        assert 0 < jq.load(tmp_path / "a.toml").utilisation < 1


COMMANDS = [
    line
    for page in PAGES
    for text in snippets(page, "sh")
    for line in re.findall("^jaxq (.*)", text.replace("\\\n", ""), re.MULTILINE)
]


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """The examples, and some Poisson packets as a capture and as Wireshark exports them."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    rng = np.random.default_rng(0)
    packets = list(zip(np.cumsum(rng.exponential(1e-4, 20_000)), rng.choice([64, 576, 1500], 20_000), strict=True))
    Path("packets.csv").write_text("Time,Length\n" + "".join(f"{time},{size}\n" for time, size in packets))
    with open("packets.pcap", "wb") as file:
        dpkt.pcap.Writer(file).writepkts((time, bytes(int(size))) for time, size in packets)


@pytest.mark.manual
@pytest.mark.parametrize("line", COMMANDS)
def test_commands_run(line, users_folder):
    with pytest.raises(SystemExit) as stopped:
        main(shlex.split(line, comments=True))
    assert stopped.value.code == 0


@pytest.mark.manual
def test_the_notebook_runs_and_shows_tables_and_a_plot(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    book = nbclient.execute(nbformat.read(ROOT / "examples/tour.ipynb", 4))
    shown = [kind for cell in book.cells for output in cell.get("outputs", []) for kind in output.get("data", [])]
    assert (shown.count("text/html"), shown.count("image/png")) == (3, 1)


def test_every_export_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert [name for name in jq.__all__ if not re.search(rf"`{name}\b", reference)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
