"""The backends that only call f: forward and central differences, and the complex step."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.derivatives.backend import Evaluation, Request
from sparsetrace.derivatives.recorder import Target
from sparsetrace.derivatives.sampling import (
    Shift,
    change_of,
    evaluate_center,
    precision_of,
    warn_unless_analytic,
)
from sparsetrace.derivatives.sparsity import ColoredPattern, Sparsity, rows_of, with_values
from sparsetrace.derivatives.steps import GOLDEN_RATIO, Stencil, Steps
from sparsetrace.detection.sparsity import detect
from sparsetrace.detection.workers import Workers, worker_map
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.arguments.outputs import plain_outputs
from sparsetrace.frontend.arguments.real_form import folded, unfolded
from sparsetrace.frontend.arguments.structure import Leaf
from sparsetrace.frontend.running.alignment import warn_of_alignment
from sparsetrace.frontend.running.options import Options
from sparsetrace.frontend.running.runs import all_runs

Sampler = Callable[[list[Shift]], Iterable[np.ndarray]]  # yields f(x + shift) - f(x) for each shift


class Differences:
    def __init__(
        self,
        backend: str,
        target: Target,
        options: Options,
        sparsity: Sparsity,
        probe: bool,
        steps: Steps,
        workers: Workers,
    ) -> None:
        self._backend, self._target, self._options = backend, target, options
        self._sparsity, self._probe, self._steps, self._workers = sparsity, probe, steps, workers
        self._is_first, self._unchecked = True, backend == "complex-step"
        self._real_form: tuple[object, ColoredPattern] | None = None  # after what it was made from

    @property
    def shortcuts(self) -> tuple[None, None]:
        return None, None

    def replayed_value(self, request: Request) -> None:
        return None

    def evaluate(self, request: Request) -> Evaluation:
        call = self._target.call(request.args, request.kwargs)
        self._require_suitable(call, hessian=False)
        self._steps.check(call.inputs)
        x = call.inputs.astype(complex if self._backend == "complex-step" else float)
        outputs, result = evaluate_center(call, x)
        if self._is_first:
            warn_of_alignment(call)
            self._is_first = False
        epsilon = precision_of(result)
        factors = request.weights(outputs.size)
        if self._unchecked:
            stencil = self._steps.stencil("central-difference", x.real, self._steps.scales(x.real), 1, epsilon)
            warn_unless_analytic(call, stencil.offsets[0])
            self._unchecked = False
        colored = self._colored_pattern(call, outputs.size, factors is not None)
        if call.is_complex:
            self._require_suitable(call, factors is not None)
            outputs = plain_outputs(result, x.dtype, call.complex_outputs)  # a trace may have found more of them
            colored = self._in_real_form(colored, outputs.layout, call.input_layout)
        center, _, structure = outputs
        with worker_map(self._workers) as spread:

            def sample(shifts: list[Shift]) -> Iterable[np.ndarray]:
                return spread(partial(change_of, call, x, center, factors), shifts)

            values = self._values(colored, call.inputs, sample, factors is not None, epsilon)
        return Evaluation(call, structure, center.real.copy(), with_values(colored.pattern, values))

    def _require_suitable(self, call: Call, hessian: bool) -> None:
        if hessian or self._backend == "complex-step":
            call.require_real("a Hessian" if hessian else "the complex step")

    def _in_real_form(self, colored: ColoredPattern, outputs: list[Leaf], inputs: list[Leaf]) -> ColoredPattern:
        if self._real_form is None or self._real_form[0] != (colored, outputs, inputs):
            pattern = unfolded(colored.pattern, outputs, inputs)
            self._real_form = (colored, outputs, inputs), ColoredPattern(pattern, colored.partition)
        return self._real_form[1]

    def _colored_pattern(self, call: Call, n_outputs: int, hessian: bool) -> ColoredPattern:
        sparsity, n = self._sparsity, sum(leaf.size for leaf in call.input_layout)
        shape = (n if hessian else n_outputs, n)
        sparsity.require_shape(shape)
        known = sparsity.current
        if known is not None and known.pattern.shape == shape and (self._probe or sparsity.given is not None):
            return known
        if shape[0] == 1 and not self._probe:  # one row needs a color for each input, so tracing would save little
            return sparsity.include(sp.csr_array(np.ones(shape, bool)))
        if self._probe:
            probing: dict[str, Any] = {
                "bounds": self._steps.bounds,
                "workers": self._workers,
                "max_entries": sparsity.limits.max_entries,
            }
            return sparsity.include(detect(call, Options(), hessian=hessian, method="probe", **probing))
        for run in all_runs(call, self._options, self._options.recording):
            self._require_suitable(call, hessian)
            if call.is_complex:
                found = sparsity.of_path(run.graph, sparsity.limits.of_real_form())
                colored = sparsity.include(folded(found, run.outputs.layout, call.input_layout))
            else:
                colored = sparsity.include_path(run.graph)
        return colored

    def _values(
        self, colored: ColoredPattern, x: np.ndarray, sample: Sampler, hessian: bool, epsilon: float
    ) -> np.ndarray:
        def estimate(scales: np.ndarray, entries: np.ndarray) -> np.ndarray:
            stencil = self._steps.stencil(self._backend, x, scales, 1 + hessian, epsilon)
            if not hessian:
                return _first_derivatives(
                    sample, stencil, rows[entries], columns[entries], colored.coloring.column_colors
                )
            # A second complex step would cancel as differences do, so a real one goes with it.
            second = stencil
            if self._backend == "complex-step":
                second = self._steps.stencil("central-difference", x, scales, 1, epsilon)
            return _second_derivatives(sample, stencil, second, rows[entries], columns[entries])

        rows, columns = rows_of(colored.pattern), colored.pattern.indices
        scales, doubtful = self._steps.scales(x), self._steps.doubtful(x)
        values = estimate(scales, np.arange(len(rows)))
        entries = np.flatnonzero(doubtful[columns] | doubtful[rows] if hessian else doubtful[columns])
        if len(entries) and (hessian or self._backend != "complex-step"):
            # Steps relative to a small input win where two of them agree far better with each other than with the
            # usual step. Round-off does not: it differs from one step to the next.
            fine, check = (estimate(np.where(doubtful, k * np.abs(x), scales), entries) for k in (1, GOLDEN_RATIO))
            with np.errstate(invalid="ignore"):
                agree = ~(np.abs(fine - values[entries]) <= 1e3 * np.abs(fine - check))
            better = agree & (fine != 0) & np.isfinite(fine) & np.isfinite(check)
            values[entries[better]] = fine[better]
        return values


def _first_derivatives(
    sample: Sampler, stencil: Stencil, rows: np.ndarray, columns: np.ndarray, colors: np.ndarray
) -> np.ndarray:
    """The entries at ``(rows, columns)``, moving all their columns of one color at once."""
    groups = _grouped(colors[columns])
    moved = np.flatnonzero(np.bincount(columns))
    members = [moved[group] for group in _grouped(colors[moved])]
    changes = iter(sample([(inputs, offsets[inputs]) for inputs in members for offsets in stencil.offsets]))
    values = np.zeros(len(rows))
    for entries in groups:
        for weights in stencil.weights:
            values[entries] += weights[columns[entries]] * next(changes)[rows[entries]]
    return values


def _second_derivatives(
    sample: Sampler, first: Stencil, second: Stencil, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The entries at ``(rows, columns)``, which are sorted and symmetric, each by a difference of differences."""
    lower = np.flatnonzero(rows >= columns)
    i, j = rows[lower], columns[lower]

    def changes(inputs: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return np.fromiter(sample(list(zip(inputs, offsets, strict=True))), float, len(inputs))

    def alone(inputs: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(inputs, return_inverse=True)
        return changes(distinct[:, None], offsets[distinct, None])[inverse]

    triangle = np.zeros(len(lower))
    along_j = [alone(j, offsets) for offsets in second.offsets]
    for a, a_weights in zip(*first, strict=True):
        along_i = alone(i, a)
        for b, b_weights, change_j in zip(*second, along_j, strict=True):
            both = changes(np.column_stack([i, j]), np.column_stack([a[i], b[j]]))
            triangle += a_weights[i] * (b_weights[j] * (both - along_i - change_j))
    values = np.empty(len(rows))
    values[lower] = values[np.lexsort((rows, columns))[lower]] = triangle
    return values


def _grouped(labels: np.ndarray) -> list[np.ndarray]:
    """The positions of each label that occurs, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
