"""Writes random programs from the rules in ``grammar.txt``.

All that is random comes from ``below(n)``, an integer from 0 to n - 1, so that Hypothesis and a plain generator can
both drive it. Zero always makes the simplest choice, which is what lets Hypothesis shrink a program.
"""

import ast
import random
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

IMPORTS = """\
import cmath, math
import numpy as np
import scipy.fft, scipy.integrate, scipy.interpolate, scipy.linalg, scipy.ndimage, scipy.signal, scipy.sparse.linalg
from scipy import sparse as sp, special
"""
ANALYTIC_TOPICS = {"arithmetic", "smooth", "movement", "reductions", "contractions", "views", "writes"}
LONG = 20  # enough for the shortcuts that long stencils and long unions take, and too much for a factorization
_LENGTHS = (2, 3, 2, 3, 2, 3, 4) * 20 + (6, LONG)
_SLOW_TOPICS = {"statistics", "linear algebra", "sparse", "transforms", "special"}
_HOLE = re.compile(r"\{([^{}]*)\}")


def read_grammar():
    """For each section, its rules as (kind, template)."""
    sections = {}
    text = (Path(__file__).parent / "grammar.txt").read_text()
    for header, kind, template in re.findall(r"^\[(.*)\]$|^(\w+) = (.*(?:\n .*)*)", text, re.MULTILINE):
        if header:
            rules = sections[header] = []
        else:
            rules.append((kind, template.replace("\n    ", "\n")))
    return sections


TOPICS = read_grammar()
_LEAVES, _OUTPUTS = TOPICS.pop("leaves"), TOPICS.pop("outputs")
# Slow topics come up less often, to keep the long run short. `--topic` makes up for that.
_MENU = [topic for topic in TOPICS for _ in range(1 if topic in _SLOW_TOPICS else 7)]
_LONG_MENU = [topic for topic in TOPICS if topic in ANALYTIC_TOPICS | {"kinks", "buffers"}]


def _of_kind(rules, kind):
    return [template for rule_kind, template in rules if rule_kind == kind]


@cache
def _modules():
    namespace = {}
    exec(IMPORTS, namespace)
    return namespace


@dataclass
class Program:
    """A function of one vector, where to trace it, and how. ``seed`` gives the other points and directions."""

    text: str
    topics: list
    x: np.ndarray
    tied: bool
    zeros: str
    seed: int

    @cached_property
    def f(self):
        namespace = dict(_modules())
        exec(compile(self.text, "<random program>", "exec"), namespace)
        return namespace["f"]

    @property
    def analytic(self):
        return ANALYTIC_TOPICS.issuperset(self.topics)

    def __repr__(self):
        tidy = ast.unparse(ast.parse(self.text))
        return f"{IMPORTS}\n{tidy}\n\nx = np.array({self.x.tolist()})\nzeros = {self.zeros!r}\n"


def draw_program(below, topic=None):
    writer = Writer(below, topic)
    text = writer.function()
    tied, seed = below(3) == 2, below(1 << 30)
    if tied:
        x = np.array([writer.pick((1.0, 0.0, 0.0, -1.0, 0.5, 1.0, 2.0)) for _ in range(writer.n)])
    else:
        x = np.random.default_rng([seed, 0]).uniform(-2, 2, writer.n)
    return Program(text, writer.topics, x, tied, writer.pick(("matrix", "matrix", "drop", "keep")), seed)


def numbered_program(seed, topic=None):
    return draw_program(random.Random(seed).randrange, topic)


class Writer:
    """Each program keeps to a few topics, so that their rules meet each other often."""

    def __init__(self, below, topic):
        self.below = below
        self.k = self.pick(_LENGTHS if topic is None or topic in _LONG_MENU else _LENGTHS[:-1])
        self.n = 2 * self.k + 1 + below(2)
        self.topics = [
            self.pick(_MENU if self.k < LONG else _LONG_MENU) for _ in range(self.pick((1, 2, 1, 2, 1, 2, 1, 3)))
        ]
        self.topics[0] = topic or self.topics[0]
        self.rules = [rule for topic in ("arithmetic", *self.topics) for rule in TOPICS[topic]]
        self.variables = defaultdict(list)
        self.kinds, self.unread, self.fresh = {}, [], []
        self.writes, self.shifts = False, 0

    def pick(self, options):
        return options[self.below(len(options))]

    def function(self):
        topics = self.topics + [self.pick(self.topics) for _ in range(self.below(2))]
        lines = [line for topic in topics for line in self.statement(topic).split("\n")]
        # A write may have reached any array.
        written = ["x", *self.variables["V"], *self.variables["M"], *self.variables["Z"]] if self.writes else []
        names = dict.fromkeys(self.unread + written)
        lines.append(f"return {', '.join(self.output(name) for name in names)}")
        if any("u[" in line for line in lines):
            lines.insert(0, "u = x.copy()")
        return "def f(x):\n" + "".join(f"    {line}\n" for line in lines)

    def statement(self, topic):
        kind, template = self.pick(TOPICS[topic])
        self.writes |= kind == "do"
        text = self.fill(template, depth=self.pick((0, 0, 0, 1)))
        if kind != "do":
            text = f"{self.new_variable(kind)} = {text}"
        for name in self.fresh:
            self.variables[self.kinds[name]].append(name)
        self.unread += self.fresh
        self.fresh = []
        return text

    def new_variable(self, kind):
        name = f"{kind.lower()}{len(self.kinds)}"
        self.kinds[name] = kind
        self.fresh.append(name)
        return name

    def output(self, name):
        forms = _of_kind(_OUTPUTS, self.kinds.get(name)) or ["{name}"]
        return self.fill(self.pick(forms).replace("{name}", name), depth=0)

    def fill(self, template, depth):
        named = {}

        def expand(match):
            hole = match[1]
            if "|" in hole:
                return self.pick(hole.split("|"))
            if hole.startswith("new "):
                name = self.new_variable(hole[-1])
                named.setdefault(f"{hole[-1]}@1", name)
                return name
            if hole.islower():
                return str(self.literal(hole))
            if len(hole) == 1:
                return self.expression(hole, depth)
            if hole not in named:
                named[hole] = self.expression(hole[0], depth)
            return named[hole]

        return _HOLE.sub(expand, template)

    def expression(self, kind, depth):
        if depth and self.below(2) and (templates := _of_kind(self.rules, kind)):
            return f"({self.fill(self.pick(templates), depth - 1)})"
        if (names := self.variables["V" if kind == "W" else kind]) and self.below(3):
            name = self.pick(names[::-1])
            self.unread = [other for other in self.unread if other != name]
            return name
        return f"({self.fill(self.pick(_of_kind(_LEAVES, kind)), depth)})"

    def literal(self, hole):
        k, n = self.k, self.n
        match hole:
            case "k":
                return k
            case "ramp":
                return f"np.arange(1, {k + 1})"
            case "i":
                return self.below(k)
            case "j":
                return self.below(n)
            case "c":
                return self.pick((2.0, 0.0, 1.0, -0.5, 0.0, 3.0))
            case "shift":  # never the same twice, and no simple fraction
                self.shifts += 1
                return round(0.4 * (self.shifts**1.5 * 0.6180339 % 1) + 0.01, 7)
            case "window":
                step = self.pick((1, 1, 2))
                start = self.below(n - step * (k - 1))
                return f"{start}:{start + step * (k - 1) + 1}" + ":2" * (step == 2)
            case "gather":
                return [self.below(n) for _ in range(k)]
            case "indices":
                return [self.below(k) for _ in range(k)]
            case "permutation":
                return np.roll(np.arange(k), self.below(k)).tolist()
            case "mask":
                return [not self.below(2) for _ in range(k)]
            case "constants":
                return [self.literal("c") for _ in range(k)]
            case "grid" if k < LONG:
                return [self.literal("gather") for _ in range(k)]
            case "grid":
                return f"np.add.outer(np.arange({k}), np.arange({k}))"
            case "table" if k < LONG:
                return f"np.array({[[self.pick((0.0, 1.0, 0.0, -2.0)) for _ in range(k)] for _ in range(k)]})"
            case "table":
                return f"np.eye({k}, k={self.pick((1, -1, 3))}) - 2 * np.eye({k})"
        raise ValueError(f"the grammar has no literal {hole!r}")
