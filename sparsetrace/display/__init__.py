"""See a pattern or a coloring, and find the source lines behind an entry."""

from sparsetrace.display.explanation import explain
from sparsetrace.display.figures import spy

__all__ = ["explain", "spy"]
