"""Patterns and colors as the kernels read them."""

from sparsetrace.coloring._colors import count_colors, no_colors, renumbered
from sparsetrace.coloring._graph import Graph, require_colorable

__all__ = ["Graph", "count_colors", "no_colors", "renumbered", "require_colorable", "require_symmetric"]


def require_symmetric(graph: Graph) -> None:
    if graph.size != graph.width:
        raise ValueError(f"a Hessian's pattern must be square, not of shape {(graph.size, graph.width)}")
    if not graph.is_symmetric():
        rows, columns = (graph.matrix() > graph.matrix().T).nonzero()
        i, j = rows[0], columns[0]
        raise ValueError(
            f"a Hessian's pattern must be symmetric, but it holds ({i}, {j}) and not ({j}, {i}); "
            "pass one triangle alone, or pattern + pattern.T"
        )
