"""A coloring as a few lines of text."""

import string
import sys

import numpy as np

from sparsetrace.coloring import Coloring
from sparsetrace.display.panels import EMPTY, Panel, colored_panel, plain_panel

_SYMBOLS = string.digits + string.ascii_lowercase
_HEIGHT, _WIDTH = 16, 32
_BRAILLE = 0x2800
_DOTS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])


def picture(coloring: Coloring) -> str:
    """Each entry as the symbol of its color if the pattern is small, and else its outline in dots."""
    (m, n), unicode = coloring.shape, _terminal_has_unicode()
    if not m or not n:
        return ""
    if m <= _HEIGHT and n <= _WIDTH and coloring.ncolors <= len(_SYMBOLS):
        symbols = np.array([*_SYMBOLS, "·" if unicode else ".", "*"])  # EMPTY and UNCOLORED count from the end
        rows = [" ".join(row) for row in symbols[colored_panel(coloring).raster(m, n)]]
    else:
        rows = (_braille if unicode else _hashes)(plain_panel(coloring.pattern))
    side = "│" if unicode else "|"
    return "\n".join(f"{side}{row}{side}" for row in rows)


def _outline(panel: Panel, height: int, width: int, dot_aspect: float) -> np.ndarray:
    m, n = panel.shape
    scale = min(height * dot_aspect / m, width / n)
    return panel.raster(max(round(m * scale / dot_aspect), 4), max(round(n * scale), 4)) != EMPTY


def _braille(panel: Panel) -> list[str]:
    dots = _outline(panel, 3 * _HEIGHT, 3 * _WIDTH, dot_aspect=1)
    dots = np.pad(dots, [(0, -dots.shape[0] % 4), (0, -dots.shape[1] % 2)])
    codes = np.einsum("iajb,ab->ij", dots.reshape(len(dots) // 4, 4, -1, 2), _DOTS)
    return ["".join(map(chr, row)) for row in _BRAILLE + codes]


def _hashes(panel: Panel) -> list[str]:
    return ["".join(row) for row in np.where(_outline(panel, _HEIGHT, 2 * _WIDTH, dot_aspect=2), "#", " ")]


def _terminal_has_unicode() -> bool:
    try:
        f"·│{chr(_BRAILLE)}".encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeError, LookupError):
        return False
    return True
