"""What a function can reach. Code is entered as it first runs, so nothing is spent on what is never called."""

import sys
from collections import defaultdict
from collections.abc import Collection
from itertools import chain
from types import CodeType, FunctionType, ModuleType
from typing import Any

from sparsetrace.frontend.frames.bytecode import Survey, survey
from sparsetrace.frontend.frames.origin import USERS, Namespace, Origin, origin_of
from sparsetrace.frontend.state.variables import Fields
from sparsetrace.frontend.state.walk import Walk, is_stateless

# Ways to state that leave no attribute behind.
_OPAQUE_NAMES = frozenset("open __import__ __subclasses__ __class__ setflags writeable spawn loadtxt savetxt".split())


class Reach:
    """Feeds a walk with the globals, closures and defaults of each function that runs."""

    def __init__(self, roots: Collection[Any]) -> None:
        self.walk = Walk()
        self._entered: dict[int, tuple[CodeType, Namespace]] = {}  # by address, and kept alive
        self._uncalled: defaultdict[int, list[FunctionType]] = defaultdict(list)
        self._imports: set[str] = set()
        self._looks_ahead = False
        self._module_ahead: str | None = None
        self.extend(roots)

    def extend(self, values: Collection[Any]) -> None:
        self.walk.add([*values, *map(sys.modules.get, self._imports)])
        self._go_on()

    def enter(self, code: CodeType, namespace: Namespace) -> None:
        """Take in what some code of the user's names, before it runs."""
        if self._entered.get(id(code), (None, None))[1] is not namespace:
            self._enter(code, namespace)
            self._go_on()

    def look_ahead(self) -> None:
        """From now on, enter functions as they are reached: they may run where that cannot be seen."""
        if not self._looks_ahead:
            self._looks_ahead = True
            for function in list(chain.from_iterable(self._uncalled.values())):
                self._enter_ahead(function)
            self._go_on()

    def _go_on(self) -> None:
        for functions in self.walk.go_on():
            self.walk.hold_attributes([function for function in functions if origin_of(function.__globals__) in USERS])
            for function in functions:
                self._visit_function(function)

    def _enter(self, code: CodeType, namespace: Namespace) -> None:
        found, walk = survey(code), self.walk
        had_any = walk.names.any
        self._entered[id(code)] = code, namespace
        walk.names.add(found)
        walk.reconsider(None if walk.names.any > had_any else found.names)
        walk.has_opaque |= origin_of(namespace) == Origin.PACKAGE or not _OPAQUE_NAMES.isdisjoint(found.names)
        for function in self._uncalled.pop(id(code), ()):
            self._open(function)

        if found.stored or found.any_global:
            walk.hold_namespace(namespace)
        named = namespace if found.any_global else {name: namespace[name] for name in namespace.keys() & found.names}
        walk.add_variables(named)
        modules = [value for value in named.values() if type(value) is ModuleType]
        if found.imports:
            imports = [*found.imports, *(f"{namespace.get('__package__')}.{name}" for name in found.imports)]
            self._imports.update(imports)
            modules += [sys.modules[name] for name in imports if type(sys.modules.get(name)) is ModuleType]
            walk.add(modules)
        for module in modules:
            if origin_of(vars(module)) not in USERS:
                self._look_into_library(module, found)

    def _enter_ahead(self, function: FunctionType) -> None:
        if origin_of(function.__globals__) == Origin.PACKAGE:
            # One module of an installed package is enough, or whole libraries would be taken in.
            self._module_ahead = self._module_ahead or function.__module__
            if function.__module__ != self._module_ahead:
                return
        codes = [function.__code__]
        for code in codes:
            codes += [constant for constant in code.co_consts if type(constant) is CodeType]
            if id(code) not in self._entered:
                self._enter(code, function.__globals__)

    def _look_into_library(self, module: ModuleType, found: Survey) -> None:
        """Its state is its own affair, but for what f assigns there, and the generator behind ``np.random.rand``."""
        if found.stored:
            self.walk.hold_namespace(vars(module))
        for value in map(vars(module).get, vars(module).keys() & found.names):
            if type(value) is ModuleType and value.__name__.startswith(f"{module.__name__}."):
                self._look_into_library(value, found)
            elif module.__name__ in ("random", "numpy.random") and callable(value):
                self.walk.add([getattr(value, "__self__", None)])

    def _visit_function(self, function: FunctionType) -> None:
        if origin_of(function.__globals__) not in USERS:  # perhaps a decorator's wrapper
            self.walk.add([value for value in Fields.free_variables(function).values() if callable(value)])
            self.walk.has_opaque |= not is_stateless(function.__module__)
            return
        if id(function.__code__) in self._entered:
            self._open(function)
        else:
            self._uncalled[id(function.__code__)].append(function)
            if self._looks_ahead:
                self._enter_ahead(function)

    def _open(self, function: FunctionType) -> None:
        if function.__defaults__ or function.__kwdefaults__:
            self.walk.add([function.__defaults__, function.__kwdefaults__])
        if function.__closure__:
            self.walk.hold_variables(Fields.free_variables(function))
