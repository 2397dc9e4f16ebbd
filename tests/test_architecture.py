"""The rules of docs/architecture.md that the import contract cannot state."""

import ast
import collections
import re
from pathlib import Path

import jaxq as jq
from jaxq.model import Measure, Queue, Traffic

PACKAGE = Path(jq.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def family(kind):
    return {kind.__name__}.union(*map(family, kind.__subclasses__()))


def names_in(node):
    return {getattr(own, "id", None) or getattr(own, "attr", None) for own in ast.walk(node)}


def branches_on_kind(tree):
    """Tests and comparisons that name a kind, class patterns, and calls to the model's wrapper around such a test."""
    kinds = family(Traffic) | family(Queue) | family(Measure)
    for node in ast.walk(tree):
        called = names_in(node.func) if isinstance(node, ast.Call) else set()
        is_test = called & {"isinstance", "issubclass"} or isinstance(node, ast.Compare | ast.MatchClass)
        if (is_test and names_in(node) & kinds) or "trace_of" in called:
            yield node.lineno


def test_few_branches_on_the_kind_of_a_model_lie_outside_it():
    assert list(branches_on_kind(ast.parse("isinstance(x, jq.OnOff | Flows) or trace_of(x) or x is Tail"))) == [1] * 3
    outside = {path: tree for path, tree in TREES.items() if PACKAGE / "model" not in path.parents}
    found = [f"{path}:{line}" for path, tree in outside.items() for line in branches_on_kind(tree)]
    assert len(found) <= 20, found


def test_no_folder_holds_more_than_12_modules():
    sizes = collections.Counter(path.parent for path in TREES if not path.name.startswith("__"))
    assert [folder for folder, size in sizes.items() if size > 12] == []


def test_only_one_file_rests_on_undocumented_xla_and_none_on_private_jax():
    texts = {path.name: path.read_text("utf-8") for path in TREES}
    assert [name for name, text in texts.items() if "._src" in text] == []
    assert [name for name, text in texts.items() if re.search("xla_(cpu|llvm|backend|metadata)", text)] == ["xla.py"]
