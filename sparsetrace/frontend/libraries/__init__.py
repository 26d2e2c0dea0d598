"""Lowerings for other libraries. ``registry`` loads each module once the user has imported its library."""
