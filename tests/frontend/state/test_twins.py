"""Random stateful models, each beside a twin that is never traced."""

import copy

import hypothesis.strategies as hs
import numpy as np
from hypothesis import given, settings

import sparsetrace as st
from tests.draws import DRAWS
from tests.oracles import numerical_jacobian

N = 3


class Model:
    """Each habit is a method that changes the state, and passes on a result that depends on it."""

    def __init__(self, habits, size):
        self.habits = habits
        self.is_built, self.edges = False, []
        self.key, self.matrix = None, np.zeros((size, N))
        self.work, self.total, self.scratch = np.zeros(size), np.zeros(size), None
        self.calls, self.log, self.tables = 0, [], {}
        self.last_x = self.last_y = self.previous = None
        self.generator, self.mode = np.random.default_rng(0), [1.0]

    def __call__(self, x, shift):
        y = x
        for habit in self.habits:
            y = getattr(self, habit)(y, shift)
        return y

    def lazy_list(self, y, shift):
        if not self.is_built:
            self.edges += [(0, 1), (1, 2)]
            self.is_built = True
        return y + sum(y[j] - 0.5 * y[i] for i, j in self.edges)

    def keyed_matrix(self, y, shift):
        if shift != self.key:
            self.matrix[:N] = np.eye(N) + np.eye(N, k=shift) / 2
            self.key = shift
        return self.matrix[:N] @ y

    def keyed_dict(self, y, shift):
        return y * self.tables.setdefault(shift, np.full(N, 1 + len(self.tables) / 4))

    def work_array(self, y, shift):
        self.work[:] = 0
        self.work[:N] += y
        return np.sin(self.work[:N])

    def lazy_work_array(self, y, shift):
        if self.scratch is None:
            self.scratch = np.zeros(len(self.work))
        self.scratch[-N:] = y
        return 2 * self.scratch[-N:]

    def running_total(self, y, shift):
        self.total[-1] += 1
        self.total[:N] += y / 4
        return y + self.total[:N] / self.total[-1]

    def counter(self, y, shift):
        self.calls += 1
        return y * (1 + self.calls / 8)

    def logger(self, y, shift):
        self.log.append(shift)
        return y * (1 + len(self.log) / 16)

    def last_point(self, y, shift):
        if self.last_x is None or not np.array_equal(y, self.last_x):
            self.last_x, self.last_y = y.copy(), np.tanh(y)
        return self.last_y

    def step(self, y, shift):
        before, self.previous = self.previous, y.copy()
        return y if before is None else y * (1 + np.cos(before) / 4)

    def noise(self, y, shift):
        return y * self.generator.uniform(1, 2)

    def branch(self, y, shift):
        if y[0] > 0.123:
            self.mode[0] += 0.25
            return y * self.mode[0]
        self.mode.append(2.0)
        return y[::-1] * len(self.mode)


HABITS = [name for name in vars(Model) if not name.startswith("_")]
CALLS = {
    "global": st.jacobian_sparsity,
    "scalar": lambda *args, **options: st.jacobian_sparsity(*args, method="scalar", **options),
    "local": lambda *args, **options: st.jacobian_sparsity(*args, local=True, **options),
    "curvature": st.hessian_sparsity,
    "jacobian": lambda f, *args, **options: st.jacobian(f, **options)(*args),
    "plain": lambda f, *args, **options: f(*args),
}
POINTS = np.array([[0.9, -0.4, 0.6], [-0.7, 0.3, 1.1]])


def state_of(model):
    return repr({**vars(model), "generator": model.generator.bit_generator.state, "matrix": model.matrix[:N]})


@settings(max_examples=25 * DRAWS)
@given(
    hs.lists(hs.sampled_from(HABITS), min_size=1, max_size=5, unique=True),
    hs.sampled_from([N + 1, 50_000]),
    hs.lists(hs.tuples(hs.sampled_from(list(CALLS)), hs.integers(0, 1), hs.integers(0, 1), hs.booleans()), max_size=4),
)
def test_after_any_call_f_gives_what_its_twin_gives(habits, size, calls):
    model, twin = Model(habits, size), Model(habits, size)
    for name, point, shift, verify in calls:
        x = POINTS[point]
        slopes = numerical_jacobian(lambda z, twin=twin, shift=shift: copy.deepcopy(twin)(z, shift), x)
        result = CALLS[name](model, x.copy(), shift, verify=verify)
        if name == "jacobian":
            np.testing.assert_allclose(result.toarray(), slopes, atol=1e-6)
        elif name in ("global", "scalar", "local"):
            assert result.toarray()[abs(slopes) > 1e-6].all()
        if state_of(model) != state_of(twin):
            twin(x.copy(), shift)
        assert state_of(model) == state_of(twin)
    assert model(POINTS[0].copy(), 0).tolist() == twin(POINTS[0].copy(), 0).tolist()
