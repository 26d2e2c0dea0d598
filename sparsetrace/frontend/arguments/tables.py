"""pandas's Series and DataFrames as inputs."""

from typing import Any

from sparsetrace.frontend.values._values import Traced


def is_table(value: object) -> bool:
    cls = type(value)
    return hasattr(cls, "__pandas_priority__") and hasattr(cls, "axes") and not issubclass(cls, Traced)


def description_of(table: Any) -> tuple[object, ...]:
    """All that f can tell of it besides its numbers."""
    return type(table), table.axes, table.attrs, [vars(table).get(name) for name in table._metadata]


def with_labels(model: Any, values: Any) -> Any:
    """These numbers, plain or traced, under the model's labels."""
    return model._constructor(values, *(axis.copy() for axis in model.axes))


def like_table(model: Any, values: Any) -> Any:
    """With the model's name and its other metadata too."""
    return with_labels(model, values).__finalize__(model)
