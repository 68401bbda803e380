"""How the package's parts may depend on each other."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

import pytest

import torchft as ft

LAYERS = [
    "ops",
    "linalg",
    "domains shapes summation",
    "spectral",
    "kernels filters partitions",
    "transforms",
    "nn denoisers testing",
    "models",
    "cli io plot __main__",
]
PACKAGE = Path(ft.__file__).parent
TREES = {path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
del TREES["__init__",]


def imports(tree):
    """``(module, name)`` for each name that is taken from the package; the module as a tuple."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchft"):
            yield from ((tuple(node.module.split(".")[1:]), alias.name) for alias in node.names)


def is_private(name):
    return name.startswith("_") and not name.endswith("_")


def test_imports_point_down():
    height = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    for own, tree in TREES.items():
        for module, name in imports(tree):
            assert height.get((*module, name)[0], -1) <= height.get(own[0], -1), (own, module)


def test_no_import_cycles():
    needs = {
        own: {(*module, name) if (*module, name) in TREES else module for module, name in imports(tree)}
        for own, tree in TREES.items()
    }
    assert set(graphlib.TopologicalSorter(needs).static_order()) >= set(TREES)


def test_no_package_uses_anothers_private_names():
    owners = defaultdict(set)
    for own, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                owners[node.name].add(own[0])
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                owners[getattr(node, "id", None) or node.attr].add(own[0])
    for own, tree in TREES.items():
        assert not [name for module, name in imports(tree) if is_private(name) and module[:1] != own[:1]], own
        for node in ast.walk(tree):
            name = node.attr if isinstance(node, ast.Attribute) else getattr(node, "value", None)
            if isinstance(name, str) and is_private(name) and name in owners:
                # A name that two packages both define is taken to be the other's, unless it is used on self.
                on_self = isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "super()")
                is_lower = own[0] in ("domains", "transforms")
                assert own[0] in owners[name] and (on_self or is_lower or len(owners[name]) == 1), (own, name)


def test_no_package_opens_anothers_cache():
    for own, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                assert node.attr != "entries" or own[0] in ("_runtime", "domains"), own
                if node.attr == "_cache" and own[0] != "domains":
                    assert ast.unparse(node.value) == "self", own


def test_one_package_knows_torchs_modes_and_private_names():
    asked = re.compile(r"torch\.(_[^_]|compiler|jit|utils\._)")
    for own, tree in TREES.items():
        paths = [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        paths += [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        found = [path for path in paths if asked.match(path)]
        assert own[0] == "_runtime" or not found, (own, found)
        assert own == ("_runtime", "private") or not [path for path in found if "._" in path], own


def test_few_questions_about_modes_are_asked_outside_that_package():
    questions = {
        *("is_compiling", "is_recorded", "is_plain_call", "is_tracing", "transformed", "in_torch_func", "forward_mode"),
        *("can_break_the_graph", "follows_trace_input", "is_batched", "exporting_to_onnx", "must_not_wait"),
        "lacks_float64",
    }
    calls = [
        (own, node.lineno)
        for own, tree in TREES.items()
        for node in ast.walk(tree)
        if own[0] != "_runtime" and isinstance(node, ast.Call) and ast.unparse(node.func) in questions
    ]
    assert len(calls) <= 45, calls


MACHINERY = {"cached", "cached_constant", "cache_inputs", "_cache", "padding"}
NO_LAYERS_OF_DOMAINS = {"__init__", "base", "data", "distributed", "grid", "pooling"}
OPEN = [own for own in TREES if own[0] == "nn" and own[1] not in NO_LAYERS_OF_DOMAINS]
OPEN += [("denoisers", "methods", name) for name in ("bm3d", "lowrank", "nlm", "tikhonov", "tv", "wavelets")]


@pytest.mark.parametrize("own", OPEN, ids="/".join)
def test_layers_and_methods_use_no_private_machinery(own):
    assert not [module for module, _ in imports(TREES[own]) if module[0] == "_runtime" or "padding" in module]
    assert not MACHINERY & {node.attr for node in ast.walk(TREES[own]) if isinstance(node, ast.Attribute)}
