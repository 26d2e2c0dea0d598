"""pandas's Series and DataFrames as inputs."""

from collections.abc import Callable
from typing import Any

from sparsetrace.frontend.values._values import Traced


def is_table(value: object) -> bool:
    cls = type(value)
    return hasattr(cls, "__pandas_priority__") and hasattr(cls, "axes") and not issubclass(cls, Traced)


def description_of(table: Any) -> tuple[object, ...]:
    """All that f can tell of it besides its numbers."""
    return type(table), table.axes, table.attrs, [vars(table).get(name) for name in table._metadata]


def like_table(model: Any, values: Any) -> Any:
    """These numbers, plain or traced, under the model's labels."""
    return model._constructor(values, *(axis.copy() for axis in model.axes)).__finalize__(model)


def unlabeled(dress: Callable[[Any], Any], values: Any) -> Any:
    """The table that ``dress`` makes, with one label for all its rows."""
    return dress(values).set_axis([""] * len(values))
