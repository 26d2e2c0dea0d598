"""Rows for eigenproblems, factorizations and matrix equations. Three inputs move matrices that are well apart."""

import numpy as np
import scipy.sparse as sp
from scipy import linalg as la
from scipy.sparse import linalg as sparse_linalg

from sparsetrace.lowerings import private
from tests.lowerings.supported.checks import Row
from tests.lowerings.supported.reaching import LibraryRow

X = [0.3, -0.5, 0.8]
MOVES = np.random.default_rng(5).uniform(-0.1, 0.1, (3, 3, 3))
GENERAL = np.array([[3.0, 0.7, -0.4], [0.2, 1.9, 0.6], [0.5, -0.3, 0.8]])
TURNING = np.array([[0.5, -2.0, 0.3], [1.4, 0.2, 0.6], [0.1, -0.4, 1.8]])
INPUTS, RIGHT = np.array([[1.0, 0.2], [0.3, -0.8], [0.5, 0.6]]), np.array([1.0, -2.0, 0.5])


def moved(x, base=GENERAL):
    return base + MOVES @ np.tanh(x)


def definite(x):
    return moved(x) @ moved(x).T


def parts(z):
    return np.real(z), np.imag(z)


def unsigned(values, vectors):
    """LAPACK may turn a vector over from one point to the next."""
    return values, vectors * vectors[:1]


def hermitian(x):
    s, mass = definite(x), np.eye(3) + np.outer(np.tanh(x), np.tanh(x))
    return (
        [unsigned(*la.eigh(s, mass, type=kind)) for kind in (1, 2, 3)],
        unsigned(*la.eigh(np.triu(s), lower=False, subset_by_index=[1, 2])),
        unsigned(*la.eigh_tridiagonal(s.diagonal(), s[0, 1:], select="i", select_range=(0, 1))),
        la.eigvals_banded(s[:2]),
    )


def general(x):
    values, left, right = la.eig(moved(x, TURNING), left=True)
    return values, parts(left * left[:1].conj()), parts(right * right[:1].conj()), la.eigvals(moved(x), definite(x))


def factors(x):
    a = moved(x)
    u, sizes, vh = la.svd(a[:2])
    return u * u[:1], sizes, vh * vh[:, :1], la.qr(a[:, :2]), la.qr(a, pivoting=True)[:2], la.lu(a[::-1], True)


def least_squares(x):
    a = moved(x)
    return la.lstsq(a[:, :2], x)[:2], la.pinv(a[:2], atol=1e-9), la.pinvh(definite(x)), la.polar(a[:2], "left")


def banded(x):
    bands = np.stack([np.tanh(x), 3 + np.tanh(x[::-1])])
    upper, lower = la.cholesky_banded(bands), la.cholesky_banded(bands[::-1], lower=True)
    solved = la.cho_solve_banded((upper, False), x), la.cho_solve_banded((lower, True), RIGHT)
    return solved, la.solveh_banded(bands, x), la.solve_toeplitz((moved(x)[0], np.tanh(x)), RIGHT)


def equations(x):
    a, q, r, mass = moved(x, TURNING), definite(x), np.eye(2) * (2 + np.tanh(x[0])), np.eye(3) + moved(x) / 9
    return (
        la.solve_sylvester(a, moved(x)[:2, :2], q[:, :2]),
        la.solve_continuous_lyapunov(TURNING, q),
        la.solve_continuous_are(a, INPUTS, q, r, mass, a[:, :2] / 9),
        la.solve_discrete_are(a, INPUTS, q, r, mass),
    )


def functions(x):
    a = moved(x, TURNING)
    roots = la.sqrtm(a), la.logm(a), la.fractional_matrix_power(a, 0.3)
    return np.real(roots), la.signm(a - np.eye(3)), la.expm_frechet(a, GENERAL)


def fortran(x):
    a, blas = moved(x), la.blas
    root, _ = la.lapack.dpotrf(definite(x), lower=1)
    return (
        blas.dgemm(x[0], a, TURNING, trans_a=1),
        blas.dtrsm(2.0, a, TURNING, side=1, lower=1),
        blas.dgemv(1.0, a, x, 2.0, RIGHT),
        [solve(a, x) for solve in private.array_api_solve()],
        la.lapack.dpotrs(root, x, lower=1)[0],
    )


def krylov(x):
    a = sp.csr_array(definite(x))
    operator = sparse_linalg.LinearOperator((3, 3), lambda v: a @ v, dtype=float)
    names = "bicg bicgstab cg cgs gcrotmk gmres lgmres minres qmr tfqmr".split()
    return [getattr(sparse_linalg, name)(operator if name == "cg" else a, x + 4, rtol=1e-14)[0] for name in names]


def other_iterations(x):
    a = sp.csr_array(definite(x))
    fits = [solve(a[:, :2], x + 4, 0.3, 1e-15, 1e-15)[0] for solve in (sparse_linalg.lsqr, sparse_linalg.lsmr)]
    inverse = sparse_linalg.LinearOperator((3, 3), sparse_linalg.spilu(a.tocsc()).solve, dtype=float)
    fits.append(sparse_linalg.cg(a, RIGHT, M=inverse, rtol=1e-14)[0])
    return fits, unsigned(*sparse_linalg.eigsh(a, 1, v0=RIGHT))


def row(f):
    return LibraryRow(f"linalg {f.__name__}", f, X, brief=True)


def numpy_row(covers, f):
    return Row(covers, f, X, brief=True)


ROWS = [
    *map(row, [hermitian, general, factors, least_squares, banded, equations, functions, fortran]),
    *map(row, [krylov, other_iterations]),
    numpy_row(np.linalg.eig, lambda x: [parts(part**2) for part in np.linalg.eig(moved(x, TURNING))]),
    numpy_row(np.linalg.eigvals, lambda x: parts(np.linalg.eigvals(np.stack([moved(x), moved(x, TURNING)])))),
    numpy_row(np.roots, lambda x: parts(np.sort(np.roots(np.r_[0, 1, moved(x)[1], 0, 0])))),
    numpy_row(np.polymul, lambda x: np.polymul(np.r_[0, 1, x], moved(x)[0])),
]
