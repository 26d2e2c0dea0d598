"""Empties the caches of many points, which show themselves by growing in a call at a new one."""

from collections import deque
from typing import Any

from sparsetrace.frontend.state.holders import Entries, Items, Members
from sparsetrace.frontend.state.snapshot import Snapshot


def empty_caches(snapshot: Snapshot) -> None:
    """Take out what has been added since the snapshot, and all that is like it. The snapshot can put that back."""
    for holder, now in snapshot.changed().items():
        owner = holder.owner
        if type(holder) is Entries or type(holder) is Members:
            kinds = {_kind_of(key, now[key]) for key in now.keys() - holder.held.keys()}
            for key in [key for key, item in now.items() if _kind_of(key, item) in kinds]:
                owner.remove(key) if type(holder) is Members else owner.pop(key)
        elif type(holder) is Items and isinstance(owner, list | deque) and _has_gained(holder.held, now):
            owner.clear()
    for cache in snapshot.walk.caches:
        if cache.has_missed:
            cache.empty()


def _kind_of(key: object, item: object) -> tuple[type, type]:
    """A model may keep its settings in the dict of its cache."""
    return type(key), type(item)


def _has_gained(before: list[Any], now: list[Any]) -> bool:
    """A full one has lost its oldest item meanwhile, so that the others have moved up or down."""
    has_moved = len(now) == len(before) > 1 and (now[0] is before[1] or now[1] is before[0])
    return len(now) > len(before) or has_moved
