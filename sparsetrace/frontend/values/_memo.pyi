from collections.abc import Sequence
from typing import Any

from sparsetrace.frontend.values._values import Context

class Memo:
    hits: int
    def __init__(self, last: Memo | None = ...) -> None: ...
    def call(self, context: Context, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any: ...
