"""See a pattern or a coloring, and find the source lines behind an entry."""

from sparsetrace.coloring.result import PAINTERS
from sparsetrace.display.explanation import explain
from sparsetrace.display.figures import png, spy
from sparsetrace.display.text import picture

PAINTERS.update(text=picture, png=png)

__all__ = ["explain", "spy"]
