"""Random programs, and the properties that must hold for each of them."""
