"""What rewritten code calls: a twin in place of the user's function, and nothing unnoticed that has an effect."""

import builtins
import copy
import dis
import inspect
import logging
import operator
import warnings
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from itertools import pairwise
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MethodDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    WrapperDescriptorType,
)
from typing import Any

import numpy as np

from sparsetrace.frontend.arguments.bound import Bound
from sparsetrace.frontend.frames.origin import USERS, Namespace, Origin, origin_of, origin_of_class
from sparsetrace.frontend.regions.journal import ARRAYS, DICTS, IMMUTABLE, Journal
from sparsetrace.frontend.regions.rewriting import twin_code
from sparsetrace.frontend.regions.source import RUNTIME, codes_in
from sparsetrace.frontend.values._adoption import is_foreign
from sparsetrace.frontend.values.registry import LOWERINGS

Function = Callable[..., Any]


def _builtins(names: str) -> set[int]:
    return {id(getattr(builtins, name)) for name in names.split()}


_INERT = _builtins("abs bool callable complex divmod float format getattr hasattr id int issubclass len")
_INERT |= _builtins("pow range repr round slice str super type vars globals hash ord chr")
_INERT |= {id(warnings.warn), id(operator.itemgetter), id(operator.attrgetter), id(partial)}
_READERS = _builtins("all any max min next sum iter") | {id(reduce)}
_MAKERS = _builtins("dict enumerate filter frozenset list map reversed set sorted tuple zip")
_NUMERICAL = "numpy", "scipy", "math", "cmath", "itertools", "_bisect", "copy", "statistics"
_ALLOCATORS = set("array copy deepcopy empty empty_like eye full full_like ones ones_like zeros zeros_like".split())
_WRITE_TO_FIRST = set("at copyto fill_diagonal nan_to_num place put put_along_axis putmask".split())
_ARRAY_WRITERS = {"fill", "partition", "put", "sort"}
_READING_METHODS = set("__call__ copy count dot ev get index items keys solve toarray values".split())
_STATEFUL = ("set", "save", "load", "from", "insort", "resize", "byteswap", "tofile", "rvs", "shuffle", "seed", "tee")
_WRITING_NAMES = frozenset(
    {*_WRITE_TO_FIRST, *_ARRAY_WRITERS, "out", "random", "next", "send", "setattr", "delattr", "setitem", "exec"}
    | {name for cls in (list, dict, set) for name in vars(cls)} - {*vars(tuple), *vars(frozenset), *_READING_METHODS}
    | {"appendleft", "popleft", "rotate", "heappush", "heappop", "__setattr__", "__next__"}
)
_WRITING_OPERATORS = {"setitem", "delitem"} | {f"i{name}" for name in vars(operator) if hasattr(operator, f"i{name}")}
_UFUNC_OUTPUTS = {"accumulate": 3, "reduce": 3, "reduceat": 4}
_WRITING_STEPS = {f"{verb}_{place}" for verb in ("STORE", "DELETE") for place in ("ATTR", "GLOBAL", "SUBSCR", "SLICE")}


@lru_cache(maxsize=4096)
def may_write(code: CodeType) -> bool:
    """Whether code of the user's that runs as it is, such as a property, may change anything unnoticed."""
    if RUNTIME in code.co_freevars:
        return False
    keywords = [name for constant in code.co_consts if type(constant) is tuple for name in constant]
    if not _WRITING_NAMES.isdisjoint([*code.co_names, *code.co_freevars]) or "out" in keywords:
        return True
    steps = list(dis.get_instructions(code))
    for before, step in pairwise(steps):
        if step.opname == "STORE_ATTR" and code.co_name == "__init__" and before.argval == code.co_varnames[0]:
            continue
        if step.opname in _WRITING_STEPS or (step.opname == "BINARY_OP" and step.argrepr.endswith("=")):
            return True
        if step.opname in ("STORE_DEREF", "DELETE_DEREF") and step.argval in code.co_freevars:
            return True
    return bool(code.co_flags & inspect.CO_GENERATOR) and code.co_name != "<genexpr>"


class Joining(partial[Any]):
    """A function whose calls are regions already."""


class Calls:
    """``enter`` is told of the code that a twin stands for, and ``as_region`` makes each call a region."""

    def __init__(
        self,
        runtime: object,
        journal: Journal,
        is_fine: bool,
        enter: Callable[[CodeType, Namespace], object],
        as_region: Callable[[Function, Any], Function],
        is_astray: Callable[[], bool],
        is_instance: Callable[[object, Any], bool],
    ) -> None:
        self._runtime, self._journal, self._is_fine = CellType(runtime), journal, is_fine
        self._enter, self._as_region, self._is_astray = enter, as_region, is_astray
        self._is_instance = is_instance
        self._twins: dict[int, tuple[CodeType, CodeType | None]] = {}

    def vet(self, function: Any, count: int = -1) -> Any:
        """What to call in place of ``function``, with ``count`` arguments, or with keywords if that is -1."""
        cls: Any = type(function)
        if (cls is np.ufunc and count == function.nin) or id(function) in _INERT:
            return function
        if cls is FunctionType and origin_of(function.__globals__) in USERS:
            twin = self.twin(function)
            if function.__name__ == "__init__":
                return twin if RUNTIME in twin.__code__.co_freevars else partial(self._initialize, twin)
            return self._as_region(twin, function) if self._is_fine else twin
        if cls is MethodType and origin_of(getattr(function.__func__, "__globals__", vars(builtins))) in USERS:
            return MethodType(self.vet(function.__func__), function.__self__)
        if issubclass(cls, Bound):
            return function.around(self.vet(function.func))
        if cls is partial:
            return partial(self.vet(function.func), *function.args, **function.keywords)
        if issubclass(cls, type) and origin_of_class(function) in USERS:
            return partial(self._construct, function)
        if type(cls.__call__) is FunctionType and origin_of(cls.__call__.__globals__) in USERS:
            return MethodType(self.vet(cls.__call__), function)
        if function is print or _is_logging(function):  # an arm that is not taken has nothing to report
            return (lambda *args, **kwargs: None) if self._is_astray() else function
        if function is isinstance:
            return self._is_instance
        if function is map:
            return lambda mapped, *items: self._library(map, self._as_region(self.vet(mapped), mapped), *items)
        if cls is np.vectorize and function.signature is None:
            return self._vectorized(function)
        return self._vet_library(function) if self._journal.is_open and callable(function) else function

    def twin(self, function: FunctionType) -> FunctionType:
        """The function itself if it is a twin already, or can have none."""
        code = function.__code__
        if RUNTIME in code.co_freevars or origin_of(function.__globals__) not in USERS or function in LOWERINGS:
            return function
        if id(code) not in self._twins:
            self._twins[id(code)] = code, twin_code(code, function.__globals__, self._is_fine)
            for part in codes_in(code) if self._twins[id(code)][1] else ():
                self._enter(part, function.__globals__)
        if (rewritten := self._twins[id(code)][1]) is None:
            return function
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        closure = tuple([cells.get(name, self._runtime) for name in rewritten.co_freevars])
        twin = FunctionType(rewritten, function.__globals__, None, function.__defaults__, closure)
        twin.__kwdefaults__ = function.__kwdefaults__
        return twin

    def _vectorized(self, wrapper: Any) -> Function:
        ours = copy.copy(wrapper)
        ours.pyfunc, ours._ufunc = Joining(self._as_region(self.vet(wrapper.pyfunc), wrapper.pyfunc)), {}
        return ours

    def _construct(self, cls: Any, /, *args: Any, **kwargs: Any) -> Any:
        journal = self._journal
        is_error = issubclass(cls, BaseException) and type(cls.__new__) is BuiltinFunctionType
        if type(cls).__call__ is not type.__call__ or not (is_error or cls.__new__ is object.__new__):
            return cls(*map(journal.consuming, args), **kwargs)
        if type(cls.__init__) is not FunctionType:
            return journal.new(cls(*args, **kwargs))
        instance = journal.new(cls.__new__(cls, *args) if is_error else object.__new__(cls))
        journal.new(getattr(instance, "__dict__", None))
        self.twin(cls.__init__)(instance, *args, **kwargs)
        return instance

    def _initialize(self, init: Function, instance: object, /, *args: Any, **kwargs: Any) -> Any:
        """An ``__init__`` without a twin, such as a dataclass's, is trusted with a new object only."""
        self._journal.changing_anyhow(instance, f"initializes a {type(instance).__name__} again")
        return init(instance, *args, **kwargs)

    def _vet_library(self, function: Any) -> Any:
        name, owner = getattr(function, "__name__", "__call__"), getattr(function, "__self__", None)
        if owner is None or type(owner) is ModuleType:
            vetted = self._vet_function(function, name)
        else:
            vetted = self._vet_method(function, name, owner)
        if vetted is None:
            self._journal.on_lasting(f"calls {getattr(function, '__qualname__', type(function).__name__)}")
        return function if vetted is None else vetted

    def _vet_function(self, function: Any, name: str) -> Any:
        """None if it may have an effect that cannot be undone."""
        module = getattr(function, "__module__", None) or type(function).__module__
        if module in ("math", "cmath") and name not in ("fsum", "prod"):
            return function
        if type(function) is np.ufunc or id(function) in _READERS or id(function) in _MAKERS:
            return partial(self._library, function)
        if _is_stateless(module, name):
            return partial(self._library, function)
        if function is setattr:
            return lambda owner, name, value: setattr(self._journal.note_attribute(owner, name, False), name, value)
        if module == "_operator" and not name.startswith(("i", "set", "del", "call")):
            return function
        if issubclass(type(function), type) and issubclass(function, BaseException):
            return function
        # What these call is the user's code, which is watched.
        if origin_of_class(type(function)) == Origin.SPARSETRACE or hasattr(function, "cache_info"):
            return function
        source = getattr(function, "py_func", None)  # numba's
        return self.vet(source) if type(source) is FunctionType else None

    def _vet_method(self, method: Any, name: str, owner: Any) -> Any:
        cls = type(owner)
        if cls is list and name in ("append", "extend"):
            return partial(getattr(self._journal, name), owner)
        if cls in ARRAYS:
            if name in _ARRAY_WRITERS:
                self._journal.changing(owner)
            is_harmless = not name.startswith((*_STATEFUL, "__"))
        elif cls.__module__.startswith("scipy.stats"):
            is_harmless = not name.startswith(_STATEFUL)
        else:
            is_harmless = cls in IMMUTABLE or cls in (np.ufunc, logging.Logger, logging.RootLogger)
            is_harmless |= (name in _READING_METHODS and _can_be_read(owner)) or self._journal.is_new(owner)
        return partial(self._library, method) if is_harmless else None

    def _library(self, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Call what changes nothing but its outputs, and the iterators that it is given."""
        journal, name = self._journal, getattr(function, "__name__", "")
        for arg in (*args, *kwargs.values()):
            if callable(arg) and _is_compiled_writer(arg):
                journal.on_lasting(f"passes on {getattr(arg, '__qualname__', type(arg).__name__)}")
            journal.consuming(arg)
        outputs = [*args[_first_output(function) :], *(kwargs.get(key) for key in ("out", "output"))]
        if name in _WRITE_TO_FIRST or any(key.startswith("overwrite") and kwargs[key] for key in kwargs):
            outputs += [*args, *kwargs.values()] if not args or name not in _WRITE_TO_FIRST else args[:1]
        for output in outputs:
            for part in output if type(output) is tuple else [output]:
                if type(part) in ARRAYS:
                    journal.changing(part)
                elif is_foreign(part):
                    journal.changing_anyhow(part, f"writes to a {type(part).__name__}")
        result = function(*args, **kwargs)
        is_made = id(function) in _MAKERS or (name in _ALLOCATORS and "copy" not in kwargs)
        is_iterator = hasattr(type(result), "__next__") and function is not next and name != "get"
        return journal.new(result) if (is_made or is_iterator) and not any(result is arg for arg in args) else result


def _is_stateless(module: str, name: str) -> bool:
    is_numerical = module.partition(".")[0] in _NUMERICAL and not any(part in module for part in ("random", "blas"))
    return is_numerical and (name == "fromiter" or not name.startswith(_STATEFUL))


def _is_logging(function: Any) -> bool:
    is_loggers = type(function) is MethodType and type(function.__self__) in (logging.Logger, logging.RootLogger)
    return is_loggers and function.__name__ in ("debug", "info", "warning", "error", "exception", "critical", "log")


def _is_compiled_writer(function: Any) -> bool:
    """Whether a callback may change something, with no code of the user's to watch."""
    if type(function) is partial:
        return "out" in function.keywords or _is_compiled_writer(function.func)
    if type(function) in (BuiltinFunctionType, MethodDescriptorType, MethodWrapperType, WrapperDescriptorType):
        name = function.__name__
        return name in _WRITING_NAMES or name.strip("_") in _WRITING_OPERATORS
    return type(function) is operator.methodcaller


def _can_be_read(owner: object) -> bool:
    return type(owner) in (list, set, *DICTS) or type(owner).__module__.startswith(("scipy", "numpy", "sparsetrace"))


def _first_output(function: Any) -> int:
    """The position from which arguments may be written to."""
    if type(function) is np.ufunc:
        return function.nin
    if type(getattr(function, "__self__", None)) in ARRAYS:
        return int(function.__name__ == "dot")
    if type(getattr(function, "__self__", None)) is np.ufunc:
        return _UFUNC_OUTPUTS.get(function.__name__, 1 << 30)
    name = getattr(function, "__name__", None)
    is_numpys = type(name) is str and getattr(np, name, None) is function
    return _position_of_output(function) if is_numpys or type(function) is FunctionType else 1 << 30


@lru_cache(maxsize=1024)
def _position_of_output(function: Function) -> int:
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:  # compiled, and without a signature
        return 2
    return next((k for k, name in enumerate(names) if name in ("out", "output")), 1 << 30)
