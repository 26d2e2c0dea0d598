"""Imports point one way, wherever they stand: at the top, under TYPE_CHECKING, in a function or in a kernel."""

import graphlib
import itertools
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sparsetrace as st

PACKAGE = Path(st.__file__).parent

# For each folder, its rooms from the top down. A room imports only from the rows above its own.
LAYERS = {
    "": [
        "errors extras rules patterns",
        "tracers tape coloring",
        "frontend",
        "lowerings",
        "by_hand detection",
        "derivatives",
        "solvers display testing",
    ],
    "tape": [
        "dots stretches",
        "_dots",
        "graph",
        "_flow _ties",
        "_recording",
        "sparsity",
        "evaluation",
        "ties",
        "room squares zones",
        "compiler",
    ],
    "frontend": ["frames", "values", "arguments", "hooks", "state", "control", "regions", "running"],
    "lowerings": ["common", "private", "numpy", "python", "scipy", "others", "declared"],
}

FROM_IMPORT = re.compile(r"^[ \t]*from ([\w.]+) c?import (\([^)]*\)|.*)", re.MULTILINE)
IMPORT = re.compile(r"^[ \t]*c?import (.*)", re.MULTILINE)
INCLUDE = re.compile(r'^include "(.*)"', re.MULTILINE)
WALKS_FRAMES = re.compile(
    r"\b(_getframe|currentframe|f_back|walk_stack|extract_stack|inspect\.stack|PyEval_GetFrame)\b"
)


def sources(root, stubs=True):
    """The text of each module by its dotted name: a kernel's with its declarations, its stub and what it includes."""
    texts = {}
    for path in sorted(root.rglob("*")):
        if path.suffix in (".py", ".pyx", ".pxd") or (stubs and path.suffix == ".pyi"):
            text = INCLUDE.sub(lambda m, at=path: (at.parent / m[1]).read_text("utf-8"), path.read_text("utf-8"))
            name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            texts[name] = f"{texts.get(name, '')}\n{text}"
    return texts


def imports(root, stubs=True):
    """The modules of the package that each of its modules imports."""
    texts = sources(root, stubs)

    def names_in(clause):
        return re.findall(r"[\w.]+", re.sub(r"#.*|\bas \w+", "", clause))

    def module(name):
        return next((found for found in (name, f"{name}.__init__") if found in texts), None)

    def imported(name, text):
        for clause in IMPORT.findall(text):
            yield from map(module, names_in(clause))
        for origin, clause in FROM_IMPORT.findall(text):
            origin = resolve_name(origin, name.rpartition(".")[0])
            yield from (module(f"{origin}.{item}") or module(origin) for item in names_in(clause) or ["*"])

    return {name: set(imported(name, text)) - {None, name} for name, text in texts.items()}


def against_the_layers(graph):
    for importer, modules in graph.items():
        for imported in sorted(modules):
            here, there = importer.split(".")[1:], imported.split(".")[1:]
            shared = [part for part, _ in itertools.takewhile(lambda p: p[0] == p[1], zip(here, there, strict=False))]
            rows, room, other = LAYERS.get(".".join(shared)), here[len(shared)], there[len(shared)]
            if rows is None or room == "__init__":  # a folder's own __init__ may gather all that is in it
                continue
            level = {name: k for k, row in enumerate(rows) for name in row.split()}
            if room not in level or other not in level or level[other] >= level[room]:
                yield f"{importer} imports {imported}"


def test_imports_point_one_way():
    assert not list(against_the_layers(imports(PACKAGE)))


def test_no_modules_import_each_other():
    graph = imports(PACKAGE, stubs=False)  # a stub names the types that its kernel is handed, and never runs
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100


def test_only_one_folder_walks_frames():
    walkers = [name for name, text in sources(PACKAGE).items() if WALKS_FRAMES.search(text)]
    assert walkers and not [name for name in walkers if not name.startswith("sparsetrace.frontend.frames.")]


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("a.py", "def f():\n    from sparsetrace.frontend.running import b"),
        ("a.py", "if TYPE_CHECKING:\n    from sparsetrace.frontend.running.b import (\n        B,\n    )"),
        ("a.py", "import os, sparsetrace.frontend.running.b as b"),
        ("a.py", "from ..running.b import B"),
        ("a.pxd", "from sparsetrace.frontend.running.b cimport B"),
        ("a.pyx", 'include "part.pxi"'),
    ],
)
def test_every_kind_of_import_is_seen(file, text, tmp_path):
    for name, content in {
        f"values/{file}": text,
        "values/part.pxi": "cimport sparsetrace.frontend.running.b",
        "running/b.py": "from sparsetrace.frontend.values import a",
    }.items():
        path = tmp_path / "sparsetrace/frontend" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content, "utf-8")
    graph = imports(tmp_path / "sparsetrace")
    assert list(against_the_layers(graph)) == ["sparsetrace.frontend.values.a imports sparsetrace.frontend.running.b"]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()
