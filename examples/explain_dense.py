"""Find the one line that makes a model's Jacobian dense."""

import numpy as np

from sparsetrace.display import explain


def population(density):
    """Diffusion and growth on a ring, with competition for one shared resource."""
    spread = np.roll(density, 1) - 2 * density + np.roll(density, -1)
    total = np.sum(density)
    share = density / total
    growth = share * (1 - density)
    return 0.1 * spread + growth


def main():
    density = np.ones(200)
    print(explain(population, density))
    print()
    print(explain(population, density, entry=(3, 150)))


if __name__ == "__main__":
    main()
