"""A function with its extra arguments, in a form that the front end can see through."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self


class Bound(partial[Any]):
    """Like ``partial``, but the fixed arguments come last, as a solver's ``args`` do. A subclass may adapt the call."""

    def __new__(cls, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Self:
        # Given a partial, the constructor would merge its arguments with these, which go on the other side.
        bound = super().__new__(cls, id)
        bound.__setstate__((function, args, keywords, None))  # type: ignore[attr-defined]
        return bound

    def __call__(self, /, *live: Any) -> Any:  # type: ignore[override]
        result = self.func(*live, *self.args, **self.keywords)
        return list(result) if type(result) is tuple else result  # to a solver it is one array, as a list is to us

    def around(self, function: Callable[..., Any]) -> Self:
        """The same call of another function."""
        return type(self)(function, *self.args, **self.keywords)
