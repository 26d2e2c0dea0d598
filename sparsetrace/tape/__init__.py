"""The tape, and the compiled sweeps over it."""
