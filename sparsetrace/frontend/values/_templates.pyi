from collections.abc import Sequence
from typing import Any

from sparsetrace.frontend.values._values import Context

class Templates:
    """Those of one run."""

    hits: int
    def __init__(self, minds_ties: bool) -> None:
        """``minds_ties`` is for a local pattern, whose lowerings act otherwise on tied values than on known ones."""
    def call(self, context: Context, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any: ...
