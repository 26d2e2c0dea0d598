"""Patterns of black boxes: ``method="probe"``. The result is evidence, not proof."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sparsetrace.detection.black_box import BlackBox, OutsideDomain
from sparsetrace.detection.differences import FirstDifferences, SecondDifferences
from sparsetrace.detection.hierarchical import require_count
from sparsetrace.detection.progress import Progress
from sparsetrace.detection.sites import Site, Sites
from sparsetrace.detection.workers import Workers, worker_map
from sparsetrace.errors import too_many_entries
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.arguments.real_form import folded
from sparsetrace.patterns.bounds import BoundsLike
from sparsetrace.tape.sparsity.patterns import from_entries

CHECK_GROUPS = 32
MOST_FAILED_CHECKS = 24

Differences = FirstDifferences | SecondDifferences


def probe_pattern(
    call: Call,
    *,
    hessian: bool,
    max_entries: int,
    bounds: BoundsLike = None,
    points: int = 3,
    step: float = 0.05,
    workers: Workers = None,
    progress: bool | None = None,
    gradient: Callable[..., Any] | None = None,
    **unknown: Any,
) -> csr_array:
    """Search for the pattern at some points, then check it with random groups at a fresh one.

    A failed check adds a search at its point, and another check. ``docs/black-boxes.md`` describes the options.
    """
    if unknown:
        raise TypeError(
            f"unexpected keyword argument {next(iter(unknown))!r}. Probing takes bounds, points, step, workers, "
            "progress and gradient, and keyword arguments for f go in kwargs={...}"
        )
    second_order = hessian and gradient is None
    points = require_count("points", points, least=1)
    if not isinstance(step, Real) or not 0 < float(step) < math.inf:
        raise ValueError(f"step must be a positive number, not {step!r}")
    if float(step) < (shortest := (SecondDifferences if second_order else FirstDifferences).SHORTEST_STEP):
        raise ValueError(f"step must be at least {shortest:g} here, or rounding would hide entries, not {step!r}")
    if progress not in (None, True, False):
        raise TypeError(f"progress must be None, True or False, not {progress!r}")
    if gradient is not None:
        if not hessian:
            raise TypeError("gradient= is for Hessians only")
        if not callable(gradient):
            raise TypeError(f"gradient must be callable, not {type(gradient).__name__}")
        call = Call(gradient, call.args, call.kwargs, call.argnums, call.varying)
    sites = Sites(call.inputs, call.parameters, bounds, float(step), np.random.default_rng(0))

    with worker_map(workers) as mapper, closing(Progress(progress)) as meter:
        meter.stage = "the given point"
        box = BlackBox(call, "f" if gradient is None else "the gradient", mapper, meter)
        m, n = box.shape
        if gradient is not None:
            call.require_real("probing with gradient=")
        if gradient is not None and m != n:
            raise ValueError(f"the gradient must return a number for each of the {n} inputs, not {m}")
        if second_order:
            look_at: Callable[[Site], Differences] = partial(SecondDifferences, box)
        else:
            look_at = partial(FirstDifferences, box, symmetric=hessian)
        survey = _Survey(box, sites, look_at, (n if hessian else m, n), call.in_real_form(max_entries))
        settled = survey.run(points)

    if not settled:
        _warn(
            f"the probed pattern failed {MOST_FAILED_CHECKS} checks in a row: {box.name} depends on other inputs "
            "at each new point. The pattern covers the points probed, and probably misses entries elsewhere."
        )
    if survey.doubt and not survey.is_full():
        _warn(f"the probed pattern may have lost entries to rounding: {survey.doubt}")
    if not call.is_complex:
        return survey.pattern
    pattern = folded(survey.pattern, call.input_layout if hessian else box.layout, call.input_layout)
    if pattern.nnz > max_entries:
        raise too_many_entries(max_entries)
    return pattern


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=6)


class _Survey:
    """The union of what the sites show."""

    def __init__(
        self,
        box: BlackBox,
        sites: Sites,
        look_at: Callable[[Site], Differences],
        shape: tuple[int, int],
        max_entries: int,
    ) -> None:
        self.box, self.sites, self.look_at, self.max_entries = box, sites, look_at, max_entries
        self.pattern = from_entries([], [], shape)
        self.doubt: str | None = None

    def is_full(self) -> bool:
        return self.pattern.nnz == math.prod(self.pattern.shape)

    def run(self, points: int) -> bool:
        """Add to the pattern until it passes a check, and return whether it did."""
        for point in range(points + MOST_FAILED_CHECKS):
            if self.is_full():
                return True
            checking = point >= points
            self.box.progress.stage = "checking" if checking else f"point {point + 1} of {points}"
            # With one point only, the pattern is asked to hold there and no further.
            # Otherwise the second stays near it: across a wide box f may be flat, and hide what vanishes at the first.
            attempts = self.sites.other(near=point == 1) if point and points > 1 else self.sites.given()
            found = self._visit(attempts, checking, given=point == 0)
            if found is None:
                return True
            self.pattern = self.pattern + found
            if self.pattern.nnz > self.max_entries:
                raise too_many_entries(self.max_entries)
        return False

    def _visit(self, attempts: Iterator[Site], checking: bool, given: bool) -> csr_array | None:
        """The pattern at the first site that f allows, or None if a check finds nothing new there."""
        for site in attempts:
            try:
                differences = self.look_at(site)
                self.box.require_repeatable(site, differences.base)
                confirmed = checking and differences.confirms(self.pattern, self._random_groups())
                found = None if confirmed else differences.search(self.max_entries)
                if given:
                    self.doubt = differences.doubt()
                self.box.require_repeatable(site, differences.base)
                return found
            except OutsideDomain as error:
                reason = error
        if reason.__cause__ is not None:
            raise reason.__cause__
        raise ValueError(
            f"{self.box.name} is not finite close to the given point: {reason}. "
            "Give bounds=(lower, upper) to keep the probes inside its domain, or a smaller step."
        )

    def _random_groups(self) -> list[np.ndarray]:
        """A missing entry shows if its input moves and its row's known ones do not: likeliest at 1 / (known + 1)."""
        rng = self.sites.rng
        known = rng.choice(np.diff(self.pattern.indptr), CHECK_GROUPS)
        return [rng.random(self.pattern.shape[1]) < 1 / max(2, count + 1) for count in known]
