"""A small problem for the tests of replay."""

import dataclasses

import numpy as np

Y0, SPAN, STEPS = np.array([1.0, 0.5, -0.3]), (0, 6), {"max_step": 0.1}


def ring(y, rate):
    return rate * np.roll(y, 1) - np.roll(y, -1) - 0.1 * y**3


@dataclasses.dataclass
class Plant:
    rate: float = 1.0
    gain = 1.0

    def __call__(self, t, y):
        return ring(y, self.rate * self.gain)
