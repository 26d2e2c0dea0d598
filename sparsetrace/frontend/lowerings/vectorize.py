"""``np.vectorize``, which follows the branches of each element apart from the others."""

from functools import reduce
from typing import Any

import numpy as np

from sparsetrace.frontend.interception._hooks import unhooked
from sparsetrace.frontend.kinds import kind_of
from sparsetrace.frontend.paths import Path, Search
from sparsetrace.frontend.registry import lowers
from sparsetrace.frontend.trace import Trace


@lowers(np.vectorize.__call__)
def vectorized(trace: Trace, wrapper: Any, *args: Any, **kwargs: Any) -> Any:
    if wrapper.signature is not None:
        return unhooked(np.vectorize.__call__)(wrapper, *args, **kwargs)
    arguments = {**dict(enumerate(args)), **kwargs}
    names = [name for name in arguments if name not in wrapper.excluded]
    arrays = dict(zip(names, np.broadcast_arrays(*(arguments[name] for name in names)), strict=True))
    shape = arrays[names[0]].shape if names else ()

    def at(index: tuple[int, ...]) -> Any:
        chosen = arguments | {name: array.item(index) for name, array in arrays.items()}
        return wrapper.pyfunc(*(chosen[k] for k in range(len(args))), **{name: chosen[name] for name in kwargs})

    results = [_join_arms(trace, lambda index=index: at(index)) for index in np.ndindex(shape)]  # type: ignore[misc]
    several = bool(results) and type(results[0]) is tuple
    columns = list(zip(*results, strict=True)) if several else [results]
    kinds = [kind_of(letter) for letter in wrapper.otypes] if wrapper.otypes else [None] * len(columns)
    outputs = [trace.lift(list(column), kind).reshape(shape) for column, kind in zip(columns, kinds, strict=True)]
    return tuple(outputs) if several else outputs[0]


def _join_arms(trace: Trace, element: Any) -> Any:
    """Run ``element()`` along each of its own paths, and join the results."""
    outer = trace.path

    def run(path: Path) -> tuple[Any, Path]:
        trace.path = path
        try:
            result = element()
            path.check_followed(trace)
            return result, path
        finally:
            trace.path = outer

    search = Search(outer.search.max_paths)
    search.at_tie = outer.search.at_tie  # type: ignore[method-assign]
    arms = list(search.explore(run))
    if len(arms) == 1:
        return arms[0][0]
    # Any of the conditions will do, since all that matters is that its value is unknown.
    condition = trace.array(arms[0][1].conditions[0], "b")
    results = [result for result, _ in arms]
    if type(results[0]) is tuple:
        return tuple(_either(condition, column) for column in zip(*results, strict=True))
    return _either(condition, results)


def _either(condition: Any, candidates: Any) -> Any:
    return reduce(lambda first, second: np.where(condition, first, second), candidates)[()]
