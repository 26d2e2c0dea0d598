"""``np.vectorize``, which follows the branches of each element apart from the others."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from sparsetrace.frontend.control.handlers import is_deliberate, may_be_about_types
from sparsetrace.frontend.control.paths import Path, PathSearch
from sparsetrace.frontend.hooks._hooks import unhooked
from sparsetrace.frontend.regions.calls import Joining
from sparsetrace.frontend.state.holders import Numbers
from sparsetrace.frontend.state.snapshot import Snapshot, is_log
from sparsetrace.frontend.values._adoption import Adopted, trace_of
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.kinds import kind_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.layout import laid_out_as

_ARMS_CHECKED_SINGLY = 32


@lowers(np.vectorize.__call__)
def vectorized(trace: Trace, wrapper: Any, *args: Any, **kwargs: Any) -> Any:
    if wrapper.signature is not None:
        return unhooked(np.vectorize.__call__)(wrapper, *args, **kwargs)
    arguments: dict[Any, Any] = dict([*enumerate(args), *kwargs.items()])
    names = [name for name in arguments if name not in wrapper.excluded]
    arrays = dict(zip(names, np.broadcast_arrays(*(arguments[name] for name in names)), strict=True))
    shape = arrays[names[0]].shape if names else ()

    def at(index: tuple[int, ...], read: Callable[[Any], Any] = lambda item: item) -> Any:
        chosen = arguments | {name: read(array.item(index)) for name, array in arrays.items()}
        return wrapper.pyfunc(*(chosen[k] for k in range(len(args))), **{name: chosen[name] for name in kwargs})

    excluded = [value for name, value in arguments.items() if name not in names]
    if type(wrapper.pyfunc) is Joining:
        results = list(map(at, np.ndindex(shape)))
    else:
        arms = _Arms(trace, wrapper.pyfunc, excluded)
        results = [arms.joined(partial(at, index)) for index in np.ndindex(shape)]
        arms.check_state()
    several = bool(results) and type(results[0]) is tuple
    columns = list(zip(*results, strict=True)) if several else [results]
    kinds = [kind_of(letter) for letter in wrapper.otypes] if wrapper.otypes else [None] * len(columns)
    if results and not wrapper.otypes:
        kinds = _kinds_of_first(trace, [column[0] for column in columns], partial(at, (0,) * len(shape)))
    outputs = [trace.lift(list(column), kind).reshape(shape) for column, kind in zip(columns, kinds, strict=True)]
    if len(shape) > 1:
        sources = [array if trace_of(array) is None else trace.lift(array).cells for array in arrays.values()]
        outputs = [laid_out_as(output, *sources) for output in outputs]
    return tuple(outputs) if several else outputs[0]


def _kinds_of_first(trace: Trace, firsts: list[Any], first_call: Callable[..., Any]) -> list[Any]:
    """NumPy converts all results to the type of the first. A pattern may keep what that would round away."""
    if not trace.order or all(trace.lift(first).kind == "f" and trace.values(first) % 1 for first in firsts):
        return [None if not trace.order else "f"] * len(firsts)
    # A join such as `max(v, 0)` is a float, though Python returns the integer. So ask f, as NumPy does.
    result = first_call(lambda item: item if trace_of(item) is None else trace.values(item).astype(item.dtype).item())
    kinds = [trace.lift(part).kind for part in (result if type(result) is tuple else [result])]
    for first, kind in zip(firsts, kinds, strict=True):
        if kind != trace.lift(first).kind:
            trace.pinned(first)
    return kinds


class _Arms:
    """Runs the elements along each of their own paths. Only results are joined, so the arms must leave no mark."""

    def __init__(self, trace: Trace, function: Any, excluded: list[Any]) -> None:
        assert isinstance(trace.path, Path)
        self._trace, self._outer = trace, trace.path
        self._snapshot = Snapshot([] if trace.order else [function, *excluded])
        self._snapshot.look_ahead()
        arrays = [
            v
            for v in self._snapshot.walk.traced
            if type(v) in (TracerArray, Adopted, np.ndarray) and trace_of(v) is trace
        ]
        self._traced_arrays = [(array.cells, array.cells.copy()) for array in map(trace.lift, arrays)]
        self._count = 0

    def check_state(self) -> None:
        if self._count and self._has_changed():
            reason = "A function under np.vectorize both branches on traced values and changes state; call it in a loop"
            self._trace.refuse(reason, branching=True)

    def _has_changed(self) -> bool:
        return (
            any(not is_log(holder, now) for holder, now in self._snapshot.changed().items())
            or any(holder.was_adopted for holder in self._snapshot.holders if type(holder) is Numbers)
            or any(cells.tobytes() != before.tobytes() for cells, before in self._traced_arrays)
        )

    def joined(self, element: Callable[[], Any]) -> Any:
        search = PathSearch(self._outer.search.max_paths)
        arms, errors = [], []
        for forced in search:
            path = Path(search, forced, self._outer.ties)
            try:
                arms.append((self._run(element, path), path))
            except (Exception, SystemExit) as error:
                if not is_deliberate(error, path.deciding) or may_be_about_types(error):
                    raise
                errors.append(error)  # outside the domain
        if not arms:
            raise errors[0]
        if len(arms) == 1:
            return arms[0][0]
        # Any of the conditions will do, since all that matters is that its value is unknown.
        condition = self._trace.array(arms[0][1].conditions[0], "b")
        results = [result for result, _ in arms]
        if type(results[0]) is tuple:
            return tuple(_either(condition, column) for column in zip(*results, strict=True))
        return _either(condition, results)

    def _run(self, element: Callable[[], Any], path: Path) -> Any:
        self._trace.path = path
        try:
            result = element()
            path.check_followed(self._trace)
        finally:
            self._trace.path = self._outer
        self._count += bool(path.choices)
        if self._count <= _ARMS_CHECKED_SINGLY:
            self.check_state()
        return result


def _either(condition: Any, candidates: Any) -> Any:
    return reduce(lambda first, second: np.where(condition, first, second), candidates)[()]
