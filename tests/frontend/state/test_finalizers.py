"""What a ``__del__`` keeps count in stays true, whenever the objects die."""

import gc
import types

import numpy as np
import pytest

import sparsetrace as st

X = np.array([1.0, 2.0])
alive = 0


@pytest.mark.parametrize("is_cyclic", [False, True])
def test_the_count_of_live_objects_stays_true(is_cyclic):
    cell, totals, names = [0], {"alive": 0, "calls": 0}, set()

    class Field:
        count = 0

        def __init__(self, values):
            global alive
            self.values, self.owner = values, self if is_cyclic else None
            alive, Field.count, cell[0], totals["alive"] = alive + 1, Field.count + 1, cell[0] + 1, totals["alive"] + 1
            names.add(id(self))

        def __del__(self):
            global alive
            alive -= 1
            type(self).count -= 1
            cell[0] -= 1
            totals["alive"] -= 1
            names.remove(id(self))

    def f(x):
        totals["calls"] += 1
        state.field = field = Field(2 * x)
        if x[0] < 0:
            raise ValueError("negative")
        return field.values

    state = types.SimpleNamespace()
    f(X)
    assert st.jacobian_sparsity(f, X).nnz == 2 and st.jacobian(f)(X)[0, 0] == 2
    gc.collect()
    assert (alive, Field.count, cell[0], totals["alive"], len(names)) == (1,) * 5 and totals["calls"] == 1
    del state.field
    gc.collect()
