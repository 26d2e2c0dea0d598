"""A minimal surface in scikit-fem, by Newton's method. The residual's form is written, but no linearisation."""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import sparsetrace as st


@skfem.LinearForm
def tension(v, w):
    slope = grad(w.height)
    return dot(slope, grad(v)) / np.sqrt(1 + dot(slope, slope))


def scherk(x, y):
    """Scherk's surface, which gives the heights on the boundary and so is the exact solution."""
    return np.log(np.cos(2 * y - 1) / np.cos(2 * x - 1)) / 2


def main(refinements=5):
    basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
    boundary = basis.get_dofs()

    def residual(height):
        return tension.assemble(basis, height=basis.interpolate(height))

    # A first step from a flat surface solves Laplace's equation, which is a good start.
    jac = st.jacobian(residual)
    height = skfem.solve(*skfem.condense(jac(basis.zeros()), x=scherk(*basis.doflocs), D=boundary))
    for iteration in range(10):
        forces, J = jac.with_value(height)
        imbalance = np.abs(forces[basis.complement_dofs(boundary)]).max()
        print(f"iteration {iteration}: largest force {imbalance:.1e}")
        if imbalance < 1e-12:
            print(jac)
            return basis.doflocs, height, iteration
        height = height - skfem.solve(*skfem.condense(J, forces, D=boundary))
    raise RuntimeError("Newton's method did not converge")


if __name__ == "__main__":
    main()
