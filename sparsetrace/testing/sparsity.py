"""``check_sparsity``: holds a pattern against finite differences."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.coloring import color_jacobian
from sparsetrace.detection.sparsity import hessian_sparsity, jacobian_sparsity
from sparsetrace.frontend.arguments.call import Call, Positions
from sparsetrace.frontend.arguments.real_form import folded, unfolded
from sparsetrace.patterns.bounds import BoundsLike
from sparsetrace.patterns.matrices import PatternLike, as_pattern
from sparsetrace.testing.model import QUICK, THOROUGH, Model, Move, OutsideDomain, Site, narrow, random_sizes
from sparsetrace.testing.search import Suspect, hunt

_STEPS = {1: (1e-4,), 2: (1e-2, 1e-3)}
"""Relative step sizes for each order. A longer step stands out from rounding, and a shorter one meets fewer kinks."""
_DRAWS_PER_ENTRY = 8
"""A random group exposes a given missing entry about once in e * (k + 1) draws, if its row has k others."""
_FEW_INPUTS = 64
"""Up to here each input is moved alone, which leaves nothing to chance."""
_MAX_GROUPS = 500
_SURVEYED_INPUTS = 1_000_000
_ENOUGH_MEASUREMENTS = 5
_MAX_SUSPECTS = 3


@dataclass(frozen=True, repr=False, eq=False)
class SparsityReport:
    """What a check that passed has seen.

    ``unseen`` holds the entries of the pattern that were zero wherever they were measured, and ``unmeasured``
    counts those of a large pattern that were measured too seldom to tell.
    """

    checked: int
    skipped: int
    unseen: sp.csr_array
    unmeasured: int

    def __repr__(self) -> str:
        text = f"No missing entry at {self.checked} points ({self.skipped} more were outside the domain)."
        if self.unseen.nnz:
            entries = itertools.islice(zip(*self.unseen.nonzero(), strict=True), 8)
            shown = ", ".join(f"({i}, {j})" for i, j in entries) + ", ..." * (self.unseen.nnz > 8)
            text += f"\nEntries never seen nonzero ({self.unseen.nnz:,}): {shown}"
        return text + f"\nEntries of the pattern that were not measured: {self.unmeasured:,}" * bool(self.unmeasured)


def check_sparsity(
    f: Callable[..., Any],
    *args: Any,
    pattern: "PatternLike | None" = None,
    hessian: bool = False,
    bounds: BoundsLike = None,
    points: Any = None,
    max_examples: int | None = None,
    seed: int = 0,
    argnums: Positions = 0,
    varying: Positions = (),
    out: int | None = None,
    kwargs: Mapping[str, Any] | None = None,
    **detection: Any,
) -> SparsityReport:
    """Assert that no derivative outside a pattern is nonzero, at the given point and at many drawn ones.

    Parameters
    ----------
    f, *args, argnums, varying, out, kwargs
        As for `jacobian_sparsity`. The arguments in `varying` are drawn too.
    pattern : sparse or dense matrix, optional
        The pattern to check; by default the detected one. A Hessian's may be one triangle.
    hessian : bool
        Check second derivatives, of every output.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Where the inputs may lie. Each is None, a number, or an array with a number for each input. A
        complex input counts as two here, its real part and then its imaginary one.
    points : hypothesis.strategies.SearchStrategy, optional
        Draws the inputs, in place of the given point and `strategies.points`.
    max_examples : int, optional
        How many points to draw: by default 200, falling to 20 for large models.
    seed : int
        Makes a run repeatable. Another seed draws other points.
    **detection
        Further options for finding the pattern, such as ``zeros`` or ``method``.

    Returns
    -------
    SparsityReport
        It prints as a summary. ``unseen`` is the pattern of the entries never seen nonzero, and ``checked`` and
        ``skipped`` count points.

    Raises
    ------
    AssertionError
        With the missing entry and a shrunk point, also as ``.entry`` and the flat ``.point``; or if every point was
        outside f's domain, where it raises or is not finite.

    Examples
    --------
    >>> check_sparsity(lambda x: x[0] * x[1:], np.ones(3), pattern=[[1, 1, 0], [0, 0, 1]])
    Traceback (most recent call last):
    AssertionError: entry (1, 0) is missing from the pattern: the derivative of output[1] by x[0] is 1
    at x[0] = 1.0, x[1] = 1.0, x[2] = 1.0
    """
    __tracebackhide__ = True
    model = Model(Call(f, args, kwargs, argnums, varying, out), bounds)
    if pattern is None:
        find = hessian_sparsity if hessian else jacobian_sparsity
        pattern = find(f, *args, argnums=argnums, varying=varying, out=out, kwargs=kwargs, **detection)
    elif detection:
        raise TypeError(f"unexpected keyword argument {next(iter(detection))!r}: a given pattern is not detected")
    pattern, order = as_pattern(pattern), 2 if hessian else 1
    check = _SparsityCheck(model, unfolded(pattern, *model.axes(order)) if model.call.is_complex else pattern, order)
    tally = hunt(model, check, points, max_examples, seed)

    def entries(mask: np.ndarray) -> sp.csr_array:
        chosen = check.pattern.copy()
        chosen.data = mask.copy()
        chosen.eliminate_zeros()
        return folded(chosen, *model.axes(order)) if model.call.is_complex else chosen

    # One point may be a poor place to see an entry.
    measured = check.seen | (check.measurements >= min(tally.checked, _ENOUGH_MEASUREMENTS))
    seen = entries(check.seen)
    unmeasured = entries(~measured) > seen
    return SparsityReport(*tally, entries(measured) > seen + unmeasured, unmeasured.nnz)


class _SparsityCheck:
    """Moves groups of inputs, and watches the derivatives that the pattern says they cannot touch."""

    def __init__(self, model: Model, pattern: sp.csr_array, order: int) -> None:
        n = model.n
        if pattern.shape[1] != n or (order == 2 and pattern.shape[0] != n):
            raise ValueError(f"pattern has shape {pattern.shape}, but f has {n} inputs")
        self.model, self.order = model, order
        self.pattern = as_pattern(pattern + pattern.T) if order == 2 else pattern
        self.transposed = self.pattern.T.tocsr()
        self.rows, self.columns = self.pattern.tocoo().coords
        self.seen, self.measurements = np.zeros(self.pattern.nnz, bool), np.zeros(self.pattern.nnz, int)
        # Entries of one batch are measured together: a color of the Jacobian, or a Hessian entry and its mirror.
        if order == 1:
            self.batches = color_jacobian(self.pattern, "column", order="natural").column_colors[self.columns]
        else:
            pairs = np.minimum(self.rows, self.columns) * np.int64(n) + np.maximum(self.rows, self.columns)
            self.batches = np.unique(pairs, return_inverse=True)[1]
        self.by_batch = np.argsort(self.batches, kind="stable")
        self.batch_starts = np.append(0, np.bincount(self.batches).cumsum())

        # Random groups serve the short rows. Each long row gets one group of its own: all that it leaves out.
        lengths = np.diff(self.pattern.indptr)
        candidates = np.unique(np.append(lengths, -1))
        longer = len(lengths) - np.searchsorted(np.sort(lengths), candidates, "right")
        costs = _DRAWS_PER_ENTRY * (candidates + 1) + longer
        self.short = int(candidates[costs.argmin()])
        self.long_rows = np.flatnonzero(lengths > self.short)
        self.singly = n <= np.clip(costs.min(), _FEW_INPUTS, _MAX_GROUPS)

    def scan(self, point: np.ndarray, rng: np.random.Generator) -> Suspect | None:
        site = Site(self.model, point, central=False)
        if self.order == 1 and len(site.base) != self.pattern.shape[0]:
            raise ValueError(f"pattern has shape {self.pattern.shape}, but f has {len(site.base)} outputs")
        sizes = rng.choice(_STEPS[self.order]) * random_sizes(rng, self.model.n)
        suspects = (self._suspect(site, *probe) for probe in self._probes(site, sizes, rng))
        for suspect in itertools.islice(filter(None, suspects), _MAX_SUSPECTS):
            if self.fault(point, suspect):
                return suspect
        self._survey(site, sizes, rng)
        if site.blind and self.model.n:
            site.difference([site.move(np.arange(self.model.n), sizes)])
            if site.blind:
                raise OutsideDomain("every step away from the point left the domain")
        return None

    def fault(self, point: np.ndarray, suspect: Suspect) -> str | None:
        site = Site(self.model, point, central=False)
        if suspect.row >= len(site.base):
            return None
        for size, *signs in itertools.product(_STEPS[self.order], *[(1, -1)] * self.order):
            moves = [site.move(column, sign * size) for column, sign in zip(suspect.columns, signs, strict=True)]
            value, error = (part[suspect.row] for part in site.estimate(moves, THOROUGH))
            if abs(value) > error:
                name, entry = self.model.name_derivative(point, *suspect), self.model.entry(suspect.entry, self.order)
                value /= np.prod([move.steps for move in moves])
                return f"entry {entry} is missing from the pattern: {name} is {value:.3g}"
        return None

    def _probes(self, site: Site, sizes: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[list[Move], Any]]:
        """Moves, each time with a mask of the outputs whose derivative along them should be zero."""
        n = self.model.n

        def move(indices: np.ndarray) -> Move:
            return site.move(indices, sizes[indices])

        groups: Iterator[np.ndarray]
        if self.singly:
            groups, long_rows = iter(np.arange(n)[:, None]), self.long_rows[:0]
        else:
            count = min(_DRAWS_PER_ENTRY * (self.short + 1), _MAX_GROUPS)
            groups = (np.flatnonzero(rng.random(n) * (self.short + 1) < 1) for _ in range(count))
            long_rows = np.sort(rng.permutation(self.long_rows)[:_MAX_GROUPS])
        for group in groups:
            untouched = _outside(self.transposed, group)
            if self.order == 1:
                yield [move(group)], untouched
            else:
                yield [move(group), move(np.flatnonzero(untouched))], True
        for row in long_rows[:, None]:
            strangers = move(np.flatnonzero(_outside(self.pattern, row)))
            yield ([strangers], np.arange(len(site.base)) == row) if self.order == 1 else ([move(row), strangers], True)

    @staticmethod
    def _suspect(site: Site, moves: list[Move], watched: Any) -> Suspect | None:
        if not (np.any(watched) and all(len(move.indices) for move in moves)):
            return None
        change, rounding = site.difference(moves)
        if not (watched & (abs(change) > rounding)).any():
            return None
        value, error = site.estimate(moves, QUICK)
        rows = np.flatnonzero(watched & (abs(value) > error))
        if not len(rows):
            return None
        return Suspect(int(rows[0]), narrow(moves, lambda part: abs(site.difference(part)[0][rows[0]])))

    def _survey(self, site: Site, sizes: np.ndarray, rng: np.random.Generator) -> None:
        """Measure some of the pattern's own entries that have not yet been seen nonzero."""
        most = int(np.clip(_SURVEYED_INPUTS // max(self.model.n, 1), 10, 100))
        doubtful, fresh = (
            rng.permutation(np.flatnonzero(np.bincount(self.batches[wanted])))[:most]
            for wanted in ((self.measurements > 0) & ~self.seen, self.measurements == 0)
        )
        for batch in [*doubtful, *fresh]:
            entries = self.by_batch[self.batch_starts[batch] : self.batch_starts[batch + 1]]
            rows, columns = self.rows[entries], self.columns[entries]
            groups = [np.unique(columns)] if self.order == 1 else [rows[:1], columns[:1]]
            value, error = site.estimate([site.move(group, sizes[group]) for group in groups], QUICK)
            nonzero = abs(value) > error
            self.seen[entries] |= nonzero[rows] if self.order == 1 else nonzero.any()
            self.measurements[entries] += 1


def _outside(pattern: sp.csr_array, rows: np.ndarray) -> np.ndarray:
    """A mask of the columns in which these rows have no entry."""
    mask = np.ones(pattern.shape[1], bool)
    # SciPy's indexing is slow to start.
    mask[
        pattern.indices[slice(*pattern.indptr[rows[0] : rows[0] + 2])] if len(rows) == 1 else pattern[rows].indices
    ] = 0
    return mask
