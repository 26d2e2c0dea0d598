def number_of(entries: bytes) -> int | None:
    """What the rules ``bisect`` and ``look_up`` call the table of these float64 entries. None if there is no room."""
