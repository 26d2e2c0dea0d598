import numpy as np
from numpy.typing import NDArray

from sparsetrace.tape.circuit import Circuit

WIDE_WORDS: int

class Program:
    n_steps: int
    n_slots: int
    def __init__(self, circuit: Circuit) -> None: ...
    def forward(self, slots: NDArray[np.uint64], rows: NDArray[np.uint64]) -> None: ...
    def reverse(self, slots: NDArray[np.uint64], rows: NDArray[np.uint64]) -> None: ...

def set_bits(words: NDArray[np.uint64], most: int) -> tuple[NDArray[np.int32], NDArray[np.int32]] | None: ...
