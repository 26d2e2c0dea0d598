"""Lowerings for Python's own functions. Importing a module registers it."""

from sparsetrace.lowerings.python import builtin, math, operators, warnings  # noqa: F401
