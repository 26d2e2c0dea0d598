"""The library's exceptions. A wrong argument is a plain ``ValueError`` or ``TypeError``."""


class SparsetraceError(Exception):
    """Base class of the errors that sparsetrace raises."""


class TracingError(SparsetraceError):
    """The function does something that cannot be traced without risking a missing entry."""


class BranchError(TracingError):
    """The function branches on traced values in more ways than can be followed."""


class LimitError(SparsetraceError):
    """A pattern or a tape would pass its size limit."""


class TapeFullError(LimitError):
    """The limit is the tape's, so the scalar engine may still succeed."""


MAX_ENTRIES = 200_000_000  # the default limit on a pattern: about 1 GB


def too_many_entries(max_entries: int) -> LimitError:
    return LimitError(
        f"the pattern would have more than max_entries = {max_entries:,} entries. "
        "Raise that limit if the machine has the memory, about 5 bytes an entry."
    )
