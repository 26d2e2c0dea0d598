"""``check_derivatives``: holds the values of a Jacobian or a Hessian against finite differences."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace import derivatives
from sparsetrace.errors import WayOut, offering
from sparsetrace.frontend.arguments.call import Call, Positions
from sparsetrace.frontend.arguments.real_form import real_jacobian
from sparsetrace.patterns.bounds import BoundsLike
from sparsetrace.testing.model import QUICK, THOROUGH, Model, Move, OutsideDomain, Site, narrow, random_sizes
from sparsetrace.testing.search import Suspect, Tally, hunt

_STEP = {1: 1e-5, 2: 1e-3}
_NUDGE = 30
"""In steps: far enough to leave a tie behind."""
_SIDES = 8
_GROUPS = 8
_HUGE = 1e100


def check_derivatives(
    f: Callable[..., Any],
    *args: Any,
    derivative: Callable[..., Any] | None = None,
    hessian: bool = False,
    rtol: float = 1e-6,
    bounds: BoundsLike = None,
    points: Any = None,
    max_examples: int | None = None,
    seed: int = 0,
    argnums: Positions = 0,
    varying: Positions = (),
    out: int | None = None,
    verify: bool = True,
    kwargs: Mapping[str, Any] | None = None,
) -> Tally:
    """Assert that a Jacobian or a Hessian has the right values, at the given point and at many drawn ones.

    Where f has a kink or a jump it has no derivative, and any value passes. A kink in one step of a smooth f
    is no excuse.

    Parameters
    ----------
    f, *args, bounds, points, max_examples, seed, argnums, varying, out, kwargs, verify
        As for `check_sparsity`.
    derivative : callable, optional
        Takes f's arguments, and returns a sparse or dense matrix, or the gradient of a scalar f. By default it is
        `sparsetrace.jacobian` or `sparsetrace.hessian` of f.
    hessian : bool
        Check the second derivatives of a scalar f, in both triangles.
    rtol : float
        The relative error to allow, on top of the finite differences' own.

    Returns
    -------
    Tally
        How many points were ``checked``, and how many ``skipped`` as outside f's domain.

    Raises
    ------
    AssertionError
        With a wrong entry and a shrunk point, or if no point could be checked.

    Examples
    --------
    >>> check_derivatives(lambda x: x**3, 2.0, derivative=lambda x: 3 * x)
    Traceback (most recent call last):
    AssertionError: entry (0, 0) is wrong: the derivative of output by x is 12, not 6
    at x = 2.0
    """
    __tracebackhide__ = True
    model = Model(Call(f, args, kwargs, argnums, varying, out), bounds)
    if hessian:
        model.call.require_real("a Hessian")
    if not rtol >= 0:
        raise ValueError(f"rtol must not be negative, but it is {rtol!r}")
    if derivative is None:
        exact = (derivatives.hessian if hessian else derivatives.jacobian)(f, argnums=argnums, out=out, verify=verify)
        with offering(check_derivatives, WayOut("Pass the derivative to check as derivative=.")):
            return hunt(model, _ValueCheck(model, exact, 2 if hessian else 1, rtol), points, max_examples, seed)
    if not callable(derivative):
        raise TypeError(f"derivative must be a function of f's arguments, not {type(derivative).__name__}")
    return hunt(model, _ValueCheck(model, derivative, 2 if hessian else 1, rtol), points, max_examples, seed)


class _ValueCheck:
    def __init__(self, model: Model, derivative: Callable[..., Any], order: int, rtol: float) -> None:
        self.model, self.derivative, self.order, self.rtol = model, derivative, order, rtol

    def scan(self, point: np.ndarray, rng: np.random.Generator) -> Suspect | None:
        site, n = Site(self.model, point, central=True), self.model.n
        claim = _Claim(site, self._matrix(site), self.rtol)
        for group in np.array_split(rng.permutation(n), min(n, _GROUPS)) if n else []:
            groups = [group, np.arange(n)][: self.order]
            moves = [site.move(each, _STEP[self.order] * random_sizes(rng, len(each))) for each in groups]
            suspect = claim.suspect(moves)
            if suspect and self.fault(point, suspect):
                return suspect
        if site.blind and n:
            raise OutsideDomain("every step away from the point left the domain")
        return None

    def fault(self, point: np.ndarray, suspect: Suspect) -> str | None:
        complaint = self._complaint(point, suspect)
        if complaint and self._is_continuous(point, suspect):
            return complaint
        # At a true kink, conventions differ. A real fault is still there just beside it.
        for seed in range(2):
            nudge = self._nudge(point, seed)
            if complaint and not any(self._complaint(self.model.box.clip(point + s * nudge), suspect) for s in (1, -1)):
                return None
        return complaint

    def _is_continuous(self, point: np.ndarray, suspect: Suspect) -> bool:
        """Whether f's own derivative is on all sides what it is at the point, far more nearly than the claim is."""
        measured = self._measured(point, suspect)
        allowed = abs(np.nan_to_num(self._matrix(Site(self.model, point, central=True))[suspect.entry]) - measured) / 4
        for seed in range(_SIDES):
            nudge = self._nudge(point, seed)
            for side in nudge, -nudge:
                with suppress(OutsideDomain):
                    if not abs(self._measured(self.model.box.clip(point + side), suspect) - measured) < allowed:
                        return False
        return True

    def _nudge(self, point: np.ndarray, seed: int) -> np.ndarray:
        direction = random_sizes(np.random.default_rng(seed), len(point))
        return _NUDGE * _STEP[self.order] * np.maximum(abs(point), self.model.box.scale) * direction

    def _measured(self, point: np.ndarray, suspect: Suspect) -> float:
        site = Site(self.model, point, central=True)
        moves = [site.move(column, _STEP[self.order]) for column in suspect.columns]
        value = site.estimate(moves, THOROUGH)[0][suspect.row : suspect.row + 1]
        return value[0] / np.prod([move.steps for move in moves]) if len(value) else np.nan

    def _complaint(self, point: np.ndarray, suspect: Suspect) -> str | None:
        try:
            site = Site(self.model, point, central=True)
        except OutsideDomain:
            return None
        matrix = self._matrix(site)
        moves = [site.move(column, _STEP[self.order]) for column in suspect.columns]
        value, wrong = _Claim(site, matrix, self.rtol).compare(moves, THOROUGH)
        if not wrong[suspect.row : suspect.row + 1].any():
            return None
        measured = value[suspect.row] / np.prod([move.steps for move in moves])
        name, entry = self.model.name_derivative(point, *suspect), self.model.entry(suspect.entry, self.order)
        return f"entry {entry} is wrong: {name} is {measured:.7g}, not {matrix[suspect.entry]:.7g}"

    def _matrix(self, site: Site) -> sp.csr_array:
        m, n = len(site.base), self.model.n
        if self.order == 2 and m != 1:
            raise ValueError(f"a Hessian needs a scalar f, but f has {m} outputs")
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            matrix = self.derivative(*self.model.arguments(site.point), **self.model.call.kwargs)
        matrix = matrix if sp.issparse(matrix) else np.asarray(matrix)
        if self.model.call.is_complex:
            rows, columns = self.model.axes(1)
            is_vector = matrix.ndim < 2 and len(rows) == 1 and rows[0].size == 1
            matrix = matrix.reshape((1, -1) if is_vector else (-1, 1)) if matrix.ndim < 2 else matrix
            matrix = real_jacobian(sp.csr_array(matrix), rows, columns)
        if matrix.dtype.kind not in "biuf":
            raise TypeError(f"derivative must return a real matrix, not one of dtype {matrix.dtype}")
        shape = (n, n) if self.order == 2 else (m, n)
        if matrix.ndim < 2 and 1 in shape and matrix.size == shape[0] * shape[1]:
            matrix = matrix.reshape(shape)
        if matrix.shape != shape:
            raise ValueError(f"derivative returned shape {matrix.shape}, where {shape} is needed")
        return sp.csr_array(matrix, dtype=float, copy=True)


class _Claim:
    """A matrix that is said to be the derivative at a site."""

    def __init__(self, site: Site, matrix: sp.csr_array, rtol: float) -> None:
        self.site, self.rtol = site, rtol
        # Finite, so that a bad entry spoils only the moves that touch it.
        self.matrix = matrix.copy()
        self.matrix.data = np.nan_to_num(matrix.data, nan=_HUGE, posinf=_HUGE, neginf=-_HUGE)
        self.sizes = abs(self.matrix)

    def compare(self, moves: Sequence[Move], count: int) -> tuple[np.ndarray, np.ndarray]:
        """The measured derivative along the moves, and the outputs for which the matrix disagrees."""
        value, error = self.site.estimate(moves, count)
        scale = self._along(self.sizes, [Move(move.indices, abs(move.steps)) for move in moves])
        return value, abs(value - self._along(self.matrix, moves)) > error + self.rtol * scale

    def suspect(self, moves: Sequence[Move]) -> Suspect | None:
        rows = np.flatnonzero(self.compare(moves, QUICK)[1])
        if not len(rows):
            return None

        def misfit(part: Sequence[Move]) -> float:
            return abs(self.site.difference(part)[0] - self._along(self.matrix, part))[rows[0]]

        return Suspect(int(rows[0]), narrow(moves, misfit))

    @staticmethod
    def _along(matrix: sp.csr_array, moves: Sequence[Move]) -> np.ndarray:
        *left, right = (np.bincount(move.indices, move.steps, matrix.shape[1]) for move in moves)
        product = matrix @ right
        return np.atleast_1d(left[0] @ product) if left else product
