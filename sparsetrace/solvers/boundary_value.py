"""`solve_bvp`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.integrate
import scipy.sparse as sp

from sparsetrace.derivatives.derivative import Jacobian
from sparsetrace.derivatives.sparsity import rows_of
from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.solvers.arguments import real_array, real_vector
from sparsetrace.solvers.costs import Rival
from sparsetrace.solvers.model import Model
from sparsetrace.solvers.solve import Solve, wraps
from sparsetrace.solvers.supplied import Supplied
from sparsetrace.solvers.wanted import Wanted

_TILE = 64  # mesh points
_JACOBIANS = 10
_SPARE_TRACES = 3  # past these, the tape is taken not to hold from tile to tile


@wraps(scipy.integrate.solve_bvp, "scipy.integrate")
def solve_bvp(solve: Solve) -> Any:
    """Solve a boundary value problem, with exact Jacobians of the equations and of the conditions."""
    x, y = real_vector(solve["x"]), real_array(solve["y"])
    p = () if solve["p"] is None or not np.size(solve["p"]) else (real_vector(solve["p"]),)
    if x is None or y is None or y.shape[1:] != x.shape or any(part is None for part in p):
        return solve.run()
    changes: dict[str, Any] = {}
    if solve["fun_jac"] is None:
        model = solve.model(Bound(solve["fun"]), (1, 2) if p else 1)
        changes["fun_jac"] = _for_equations(model, x, y, p)
    if solve["bc_jac"] is None and callable(solve["bc"]):
        model = solve.model(Bound(solve["bc"]), (0, 1, 2) if p else (0, 1))
        changes["bc_jac"] = _for_conditions(model, y[:, 0].copy(), y[:, -1].copy(), *p)
    return solve.run(**changes)


def _for_conditions(model: Model, *live: Any) -> Callable[..., Any] | None:
    n, count = len(live[0]), sum(map(len, live))
    if model.has_free_differences(count) or not model.begin(*live):
        return None
    if (jac := model.supply(Wanted(Jacobian, rival=Rival(_JACOBIANS, count), leads_away=True), *live)) is None:
        return None

    def bc_jac(*live: np.ndarray) -> tuple[np.ndarray, ...]:
        matrix = jac(*(part.copy() for part in live))
        return (matrix[:, :n], matrix[:, n : 2 * n], matrix[:, 2 * n :])[: len(live)]

    return bc_jac


def _for_equations(model: Model, x: np.ndarray, y: np.ndarray, p: tuple[Any, ...]) -> Callable[..., Any] | None:
    if not model.begin(x, y, *p) or (whole := model.start).shape != y.shape:
        return None
    points = np.arange(_TILE) % len(x)
    live = x[points], y.take(points, axis=1), *p
    if not model.begin(*live) or (tile := model.start).shape != live[1].shape:
        return None
    rival = Rival(_JACOBIANS, len(y) + sum(map(len, p)), least_scale=1.0)
    jac = model.supply(Wanted(Jacobian, "csr", rival, leads_away=True), *live)
    if jac is None:
        return None
    scale = abs(whole[np.isfinite(whole)]).max(initial=0)
    if not (_is_pointwise(jac.first) and np.allclose(tile, whole[:, points], 1e-8, 1e-12 * scale, equal_nan=True)):
        model.trust.refuse("fun's result at one mesh point depends on the others.")
        return None
    return _Tiles(model, jac)


def _is_pointwise(matrix: sp.csr_array) -> bool:
    is_of_y = matrix.indices < matrix.shape[0]
    return not ((rows_of(matrix) - matrix.indices) % _TILE)[is_of_y].any()


class _Tiles:
    """The mesh keeps changing, so one tape serves a few points at a time. That needs replay to be quick."""

    def __init__(self, model: Model, jac: Supplied) -> None:
        self._model, self._jac = model, jac
        self._allowed_traces = model.trust.effects.traced_runs + _SPARE_TRACES
        self._calls_by_differences = 2 if jac.starts_by_differences else 0  # at the nodes, and between them
        self._placed: object = None

    def __call__(self, x: np.ndarray, y: np.ndarray, *p: np.ndarray) -> Any:
        self._allowed_traces += not self._model.trust.is_left
        self._calls_by_differences -= 1
        blocks = self._exact(x, y, p) if self._calls_by_differences < 0 else None
        if blocks is None:
            blocks = self._by_differences(x, y, p)
        return (blocks[:, : len(y)], blocks[:, len(y) :]) if p else blocks

    def _exact(self, x: np.ndarray, y: np.ndarray, p: tuple[np.ndarray, ...]) -> np.ndarray | None:
        """By equation, by unknown and then parameter, and by mesh point."""
        n, m = y.shape
        points = np.minimum(np.arange(m + -m % _TILE), m - 1).reshape(-1, _TILE)
        tiles = zip(x[points], np.ascontiguousarray(y[:, points].swapaxes(0, 1)), strict=True)
        width, p, trust = n + sum(map(len, p)), tuple(map(np.copy, p)), self._model.trust
        blocks, matrix = np.zeros((len(points), n * width * _TILE)), None
        for tile, block in zip(tiles, blocks, strict=True):
            if matrix is None or (matrix := self._jac.again(*tile, *p)) is None:
                if trust.effects.traced_runs > self._allowed_traces:
                    return None
                if (matrix := self._jac.exact(*tile, *p)) is None:
                    return None
            block[self._places(matrix, n, width)] = matrix.data
        if not np.isfinite(blocks).all():
            return None
        return blocks.reshape(-1, n, width, _TILE).transpose(1, 2, 0, 3).reshape(n, width, -1)[..., :m]

    def _places(self, matrix: sp.csr_array, n: int, width: int) -> np.ndarray:
        """Of its entries in a block. The pattern of one derivative only widens."""
        if self._placed != (placed := (self._jac.derivative, len(matrix.data))):
            (equation, point), column = divmod(rows_of(matrix), _TILE), matrix.indices
            unknown = np.where(column < n * _TILE, column // _TILE, column - n * _TILE + n)
            self._placed, self._last_places = placed, (equation * width + unknown) * _TILE + point
        return self._last_places

    def _by_differences(self, x: np.ndarray, y: np.ndarray, p: tuple[np.ndarray, ...]) -> np.ndarray:
        """One call moves an unknown at every point."""
        function, columns = self._model.function, []
        center = np.array(function(x, y, *p), float)
        for k, part in enumerate([y, *p]):
            for row in range(len(part)):
                moved = [y.copy(), *map(np.copy, p)]
                moved[k][row] += np.finfo(float).eps ** 0.5 * (1 + abs(part[row]))
                step = moved[k][row] - part[row]
                columns.append((np.asarray(function(x, *moved), float) - center) / step)
        return np.stack(columns, axis=1)
