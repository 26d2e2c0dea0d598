"""The state that a function can reach, as it was when a run began."""

from collections.abc import Collection, Iterable
from typing import Any

from sparsetrace.frontend.state.holders import Holder, Items, Numbers
from sparsetrace.frontend.state.libraries import Table
from sparsetrace.frontend.state.reach import Reach
from sparsetrace.frontend.state.variables import Variables
from sparsetrace.frontend.values._adoption import trace_of

Contents = dict[Holder[Any], Any]


class Snapshot(Reach):
    def __init__(self, roots: Collection[Any]) -> None:
        super().__init__(roots)
        self.holders = self.walk.holders
        self._before_import: Contents = {}

    @property
    def has_opaque(self) -> bool:
        return self.walk.has_opaque

    def _holders_now(self) -> Iterable[Holder[Any]]:
        """With those of any crowd that has changed."""
        for crowd in [crowd for crowd in self.walk.crowds if not crowd.is_unchanged()]:
            changed, others = crowd.split()
            self.walk.crowds.remove(crowd)
            self.walk.crowds += [others] if others else []
            self.holders.update(dict.fromkeys(changed))
        for finalizer in self.walk.finalizers:
            finalizer.keep_counts(self.holders)
        return self.holders

    def before_import(self) -> None:
        self._before_import = {holder: holder.current() for holder in self._holders_now()}

    def after_import(self) -> None:
        """What a first import has registered stays, since the module will not run again."""
        added: list[Any] = []
        for holder in self._holders_now():
            before = self._before_import.get(holder, holder.held)
            if holder.changes(after := holder.current()):
                holder.keep_difference(before, after)
                added += holder.objects(after) if type(holder) is not Variables else ()
        self._before_import = {}
        self.extend(added)

    def note_adopted(self) -> None:
        """To be called before the work arrays are given back."""
        for holder in self.holders:
            if type(holder) is Numbers:
                holder.was_adopted |= trace_of(holder.owner) is not None

    @property
    def has_adopted(self) -> bool:
        """Whether a work array has been seen to hold traced values."""
        return any(type(holder) is Numbers and holder.was_adopted for holder in self.holders)

    @property
    def may_remember(self) -> bool:
        """Whether f may keep something that can be put back."""
        walk = self.walk
        return bool(walk.names.stored or walk.names.any or walk.crowds) or any(
            type(h) is not Variables for h in self.holders
        )

    def changed(self) -> Contents:
        """What each holder that has changed holds now."""
        return {holder: now for holder in self._holders_now() if holder.changes(now := holder.current())}

    def catch_up(self) -> None:
        """Become a snapshot of the present state, at less cost than a new one, whoever may have written meanwhile."""
        for holder in list(self._holders_now()):
            if changes := holder.differences(now := holder.current()):
                holder.held = now
                if type(holder) is Variables:
                    self.walk.add_variables({name: now[name] for name in now.keys() & changes})  # type: ignore[operator]
                else:
                    self.walk.add(holder.objects(now))
        self.walk.revisit_caches()
        self._entered.clear()  # so that the globals are looked up again
        self._go_on()

    def restore(self) -> None:
        # The earliest copy of shared memory must win. A table is replaced, so its arrays get their chance first.
        latest_first = list(self._holders_now())[::-1]
        for holder in sorted(latest_first, key=_is_table):
            if holder.changes(now := holder.current()):
                holder.write(now)


def _is_table(holder: Holder[Any]) -> bool:
    return type(holder) is Table


def is_log(holder: Holder[Any], now: Any) -> bool:
    """Whether plain items were appended, and nothing else happened."""
    added = holder.appended(now) if isinstance(holder, Items) else []
    return bool(added) and trace_of(added) is None
