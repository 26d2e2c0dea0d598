"""A sparse Jacobian by JAX: sparsetrace finds and colors the pattern, and JAX computes the products. Needs jax."""

import jax
import jax.numpy as jnp
import numpy as np

import sparsetrace as st

jax.config.update("jax_enable_x64", True)


def burgers(u, xp):
    """Written once, for either array library."""
    left, right = xp.roll(u, 1), xp.roll(u, -1)
    return 0.1 * (left - 2 * u + right) - u * (right - left) / 2


def main(n=300):
    u = np.sin(np.linspace(0, 2 * np.pi, n, endpoint=False))
    coloring = st.color_jacobian(st.jacobian_sparsity(burgers, u, np), partition="column")
    seed = coloring.forward_seed()

    @jax.jit
    def products(u):
        _, jvp = jax.linearize(lambda u: burgers(u, jnp), u)
        return jax.vmap(jvp, in_axes=1, out_axes=1)(seed)

    J = coloring.decompress(forward=products(u))

    print(f"{J.nnz} entries from {coloring.ncolors} products, in place of {n}")
    return u, J


if __name__ == "__main__":
    main()
