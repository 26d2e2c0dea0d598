"""Write supported.md from the registry of lowerings: ``python docs/generate_supported.py``."""

import importlib
import importlib.util
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import MethodDescriptorType
from typing import Any

import numpy as np
import scipy

from sparsetrace.frontend.values._values import ArrayCore
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.registry import LOWERINGS, load_lowerings
from sparsetrace.lowerings import MODULES
from sparsetrace.lowerings.scipy.distributions import FAMILIES
from sparsetrace.lowerings.scipy.solvers import refused

PAGE = Path(__file__).with_name("supported.md")
LISTS_START = "## Functions"
NAMESPACES = [
    "builtins",
    "math",
    "cmath",
    "bisect",
    "numpy",
    "numpy.fft",
    "numpy.linalg",
    *(
        f"numpy.polynomial.{name}"
        for name in ("polynomial", "chebyshev", "hermite", "hermite_e", "laguerre", "legendre")
    ),
    "numpy.lib.stride_tricks",
    *(library for library in MODULES if "." in library),
]


def supported_functions() -> list[Any]:
    """The keys of the registry, but for special methods, inner routines and what is registered only to be refused."""
    for library in MODULES:
        if importlib.util.find_spec(library):
            importlib.import_module(library)
    load_lowerings()
    called = [key for key, lowering in LOWERINGS.items() if lowering.trigger not in ("protocol", "unwrapped")]
    return [key for key in [*called, round] if not _is_refused(key)]


def _is_refused(key: Any) -> bool:
    if isinstance(key, MethodDescriptorType) and key.__objclass__ is np.ndarray:
        return not hasattr(TracerArray, key.__name__)
    compute = LOWERINGS[key].compute
    return getattr(compute, "func", compute).__module__ == refused.__name__


def _public_names(namespace: Any, supported: set[int]) -> Iterator[str]:
    """Its functions that have a lowering, and its classes that have a method with one."""
    for name in getattr(namespace, "__all__", dir(namespace)):
        value = vars(namespace).get(name)
        methods = [item for base in value.__mro__ for item in vars(base).values()] if isinstance(value, type) else []
        if not name.startswith("_") and any(
            id(getattr(item, "__func__", item)) in supported for item in [value, inspect.unwrap(value), *methods]
        ):
            yield name


def releases() -> str:
    major_minor = [".".join(version.split(".")[:2]) for version in (sys.version, np.__version__, scipy.__version__)]
    return "Generated with Python {}, NumPy {} and SciPy {}".format(*major_minor)


def page() -> str:
    """The page's own introduction, and then the lists."""
    supported = set(map(id, supported_functions()))
    sections = {name: _public_names(importlib.import_module(name), supported) for name in NAMESPACES}
    attributes = vars(TracerArray) | vars(ArrayCore)
    sections["numpy.ndarray"] = (name for name in dir(np.ndarray) if name[0] != "_" and name in attributes)
    sections["numpy.ufunc"] = _public_names(np.ufunc, supported)
    sections["scipy.stats"] = iter(FAMILIES)
    parts = [
        PAGE.read_text().partition(LISTS_START)[0] + LISTS_START,
        f"{releases()}, by `python docs/generate_supported.py`.",
    ]
    for title in sorted(sections):
        if names := sorted(set(sections[title]), key=lambda name: (name.lower(), name)):
            parts += [f"### {title}", textwrap.fill(", ".join(f"`{name}`" for name in names), 120)]
    return "\n\n".join(parts) + "\n"


def listed_names(text: str) -> set[str]:
    sections = [section.split("\n", 1) for section in text.partition(LISTS_START)[2].split("### ")[1:]]
    return {f"{title}.{name}" for title, body in sections for name in re.findall(r"`(\w+)`", body)}


if __name__ == "__main__":
    PAGE.write_text(page())
