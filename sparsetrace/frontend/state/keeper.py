"""Starts each run of a function from the same state, and leaves that state all or nothing.

In the end it is as it was, or as one plain call leaves it. The second is for a function that keeps a log, and for one
whose first run did all that a plain call does.

Some state is opaque, such as a file or the inside of a compiled object. A flag that says it has been set up must never
be put back, so a function that can reach any is first *settled* by a plain call, whose set-up stays.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sparsetrace.frontend.state.holders import Entries, Numbers
from sparsetrace.frontend.state.snapshot import Contents, Snapshot, is_log
from sparsetrace.frontend.state.threads import Company


@dataclass
class Effect:
    """What a run has done. ``repeat`` does it again."""

    snapshot: Snapshot
    repeat: Callable[["Effect"], object]
    company: Company = field(default_factory=Company)
    is_traced: bool = False
    is_like_a_plain_call: bool = False  # at the given point, to its end, with nothing traced left behind


class Keeper:
    def __init__(self, roots: Sequence[Any]) -> None:
        self._roots = roots
        self._latest: Effect | None = None
        self._reusable: Effect | None = None  # the last run, if its snapshot serves the next one too
        self._runs = 0
        self._owes_a_call = self._has_had_its_call = False

    def settle(self, plain_call: Callable[[Effect], object]) -> None:
        """Keep what a first call does, unless a second does all that again, and so it was no set-up."""
        plain_call(first := self.begin(plain_call))
        if once := first.snapshot.changed():
            self._latest = None
            plain_call(second := self.begin(plain_call))
            recurs = _recurs(once, second.snapshot.changed())
            growing = {id(cache.function) for cache in second.snapshot.walk.caches if cache.has_missed}
            # What the first call alone has cached is set-up in any case.
            first.snapshot.walk.caches = [
                cache for cache in first.snapshot.walk.caches if id(cache.function) in growing
            ]
            self._undo()
            self._latest, self._has_had_its_call = first if recurs else None, not recurs
            self._undo()
        self._latest, self._reusable, self._runs = None, None, 0

    def begin(self, repeat: Callable[[Effect], object]) -> Effect:
        """Undo the last run, and start on the next."""
        first = self._latest if self._runs == 1 else None
        if first is not None and first.is_like_a_plain_call and first.snapshot.has_opaque:
            self._latest, self._reusable = None, first  # it may have set something up
        self._undo()
        self._runs += 1
        last, self._reusable = self._reusable, None
        if last is None:
            self._latest = Effect(Snapshot(self._roots), repeat)
        elif last.snapshot.has_opaque:  # as a package's state is, which may be large
            self._latest = Effect(last.snapshot, repeat)
            last.snapshot.catch_up()
        else:
            self._latest = Effect(last.snapshot, repeat, last.company)
        return self._latest

    def end(self) -> None:
        """Undo the run at once, unless it may be the one to stand."""
        if self._latest is not None and (self._has_had_its_call or not self._latest.is_like_a_plain_call):
            self._undo()

    def finish(self, plain_call: Callable[[], object] | None) -> None:
        """After the last run. Without ``plain_call``, the caller has left off, and f must not run again."""
        if plain_call is not None and self._runs > 1 and not self._owes_a_call:
            self._undo()
        if plain_call is not None and self._owes_a_call and self._latest is None and not self._has_had_its_call:
            plain_call()
        self._latest = None

    def close(self) -> None:
        """Undo what ``finish`` has not let stand."""
        self._undo()

    def _undo(self) -> None:
        effect = self._latest
        if effect is not None and (changed := effect.snapshot.changed()):
            self._owes_a_call |= self._runs == 1 and effect.is_like_a_plain_call
            self._owes_a_call |= effect.is_traced and any(map(is_log, changed, changed.values()))
            effect.company.spare(effect.snapshot, changed, partial(effect.repeat, effect))
            effect.snapshot.restore()
            for cache in effect.snapshot.walk.caches:
                cache.forget_new()
        if effect is not None:
            for cache in effect.snapshot.walk.caches:
                cache.refill()
            self._reusable = effect if effect.snapshot.has_opaque or not changed else None
        self._latest = None


def _recurs(first: Contents, second: Contents) -> bool:
    """Whether the second call changed all that the first did. An array may have been given the same numbers again."""
    again = {holder.subject: holder.changes(now) for holder, now in second.items()}
    return all(
        holder.subject in again and (not isinstance(holder, Entries) or holder.changes(now) <= again[holder.subject])  # type: ignore[operator]
        for holder, now in first.items()
        if type(holder) is not Numbers
    )
