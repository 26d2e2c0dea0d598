"""One call of a wrapped solver: its arguments, its models, its one warning, and the check at its end."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.frontend.frames.callers import is_among_callers, level_of_user
from sparsetrace.frontend.frames.stack import outermost
from sparsetrace.frontend.state.reads import Reads
from sparsetrace.solvers.costs import Budget
from sparsetrace.solvers.model import Model
from sparsetrace.solvers.replay import StartOver, Trust
from sparsetrace.solvers.tapes import Tapes

Solver = Callable[..., Any]

_MOST_CODES_OF_HOOKS = 20  # a callback that plots would lead through a whole library

_SHARED_DOC = """

    It takes the arguments of `{name}`, calls that, and returns its result. Derivatives that you give are left alone.
    Where tracing refuses, a ``RuntimeWarning`` says why, and the solver goes on with differences.

    Parameters
    ----------
    replay : bool
        Run a compiled tape in place of the model, once that pays, and for as long as the model has no side effects and
        nothing that it reads changes. With False, the model itself gives every value, and each derivative traces it.
    """


class Solve:
    """``solve[name]`` is an argument of the solver, or its default. ``options`` holds those under ``**``."""

    def __init__(self, solver: Solver, arguments: inspect.BoundArguments, replay: bool) -> None:
        self._solver, self._parameters, self.replay = solver, arguments.signature.parameters, replay
        self._given = dict(arguments.arguments)
        rest = next((name for name, known in self._parameters.items() if known.kind is known.VAR_KEYWORD), "")
        self.options: dict[str, Any] = self._given.pop(rest, {})
        self._models: list[Model] = []
        self._budget, self._has_warned = Budget(), False

    def __getitem__(self, name: str) -> Any:
        """None if this version of the solver has no such parameter."""
        return self._given.get(name, self._parameters[name].default if name in self._parameters else None)

    def model(self, function: Bound, argnums: int | tuple[int, ...] = 0, calls: int = 0, order: int = 1) -> Model:
        """``calls`` is how often the solver can be counted on to call the function. A Hessian has ``order`` 2."""
        trust = Trust(function, argnums, self.replay, self.warn)
        self._models.append(Model(Tapes(function, argnums, trust, order), calls, self._budget))
        return self._models[-1]

    def run(self, **changes: Any) -> Any:
        """Call the solver, with these arguments in place of the user's."""
        result = self._solver(**self._given | self.options | changes)
        for model in self._models:
            model.check()
        return result

    def warn(self, reason: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            self.warn_again(f"cannot trace the model, and goes on with plain calls and differences. {reason}")

    def warn_again(self, message: str) -> None:
        warnings.warn(f"sparsetrace's {self._solver.__name__} {message}", RuntimeWarning, stacklevel=level_of_user())


def wraps(solver: Solver, package: str) -> Callable[[Callable[[Solve], Any]], Solver]:
    """Give a function of a `Solve` the signature of the installed solver, and ``replay``."""
    signature = inspect.signature(solver)
    replay = inspect.Parameter("replay", inspect.Parameter.KEYWORD_ONLY, default=True)
    parameters = sorted([*signature.parameters.values(), replay], key=lambda parameter: parameter.kind)

    def decorate(supply: Callable[[Solve], Any]) -> Solver:
        def wrapper(*args: Any, replay: bool = True, **kwargs: Any) -> Any:
            try:
                arguments = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{solver.__name__}() {error}") from None
            is_in_a_trace = is_among_callers([outermost.__code__])  # where SciPy's own solver is differentiated
            if is_in_a_trace or not callable(next(iter(arguments.arguments.values()))):
                return solver(*args, **kwargs)
            solve = Solve(solver, arguments, replay)
            # What these do would otherwise be done twice, and a second solve would start from what the first left.
            hooks = [hook for hook in (solve["callback"], solve["events"]) if hook is not None]
            before = Reads([*hooks, solve["args"]], _MOST_CODES_OF_HOOKS) if hooks and replay else None
            try:
                return supply(solve)
            except StartOver as error:
                remains = "" if before is None or before.restore() else " What callbacks and events did is not undone."
                solve.warn_again(f"starts over with {package}'s own differences: {error}{remains}")
            return solver(*args, **kwargs)

        wrapper.__name__ = wrapper.__qualname__ = supply.__name__
        wrapper.__module__ = supply.__module__
        wrapper.__doc__ = (supply.__doc__ or "").rstrip() + _SHARED_DOC.format(name=f"{package}.{solver.__name__}")
        wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return wrapper

    return decorate
