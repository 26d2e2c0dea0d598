"""What a ``__del__`` keeps count in is not put back, since it will also count the objects of an undone run."""

import dis
from collections.abc import Iterable, Set
from types import FunctionType
from typing import Any

from sparsetrace.frontend.frames.bytecode import survey
from sparsetrace.frontend.state.holders import Entries, Holder
from sparsetrace.frontend.state.variables import Fields, Variables


class Finalizer:
    def __init__(self, cls: type, method: FunctionType) -> None:
        code = method.__code__
        steps = list(dis.get_instructions(code))
        is_sum = [step.opname == "BINARY_OP" for step in steps]
        # Between a sum and its store, the owner of an attribute may be fetched.
        self._counters = survey(code).stored & {s.argval for k, s in enumerate(steps) if any(is_sum[k - 3 : k])}
        scopes = dict(Fields.free_variables(method).items()), vars(cls), method.__globals__
        self._registers = [scope[name] for scope in scopes for name in survey(code).passed_on if name in scope]
        self._keys = {constant for constant in code.co_consts if type(constant) is str}

    def keep_counts(self, holders: Iterable[Holder[Any]]) -> None:
        """Count their present values as held."""
        for holder in holders:
            if type(holder) is Variables:
                self._keep_numbers(holder, self._counters & holder.held.keys())
            elif not any(holder.owner is register for register in self._registers):
                continue
            elif type(holder) is Entries and (keys := self._keys & holder.held.keys()):
                self._keep_numbers(holder, keys)
            elif not holder.holds_traced(now := holder.current()):
                holder.held = now

    @staticmethod
    def _keep_numbers(holder: Entries, keys: Set[str]) -> None:
        now = holder.current() if keys else {}
        holder.held |= {key: now[key] for key in keys if type(now.get(key)) in (int, float)}
