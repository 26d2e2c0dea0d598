"""Bundle adjustment: recover cameras and points from noisy pixels, by sparse least squares."""

import numpy as np
from scipy.optimize import least_squares

import sparsetrace as st

FOCAL_LENGTH = 500.0
PIXEL_NOISE = 0.5


def rotate(points, rotations):
    """Rodrigues' formula. Each rotation is an axis, scaled by its angle."""
    angles = np.linalg.norm(rotations, axis=1, keepdims=True)
    axes = rotations / angles
    along = np.sum(axes * points, axis=1, keepdims=True) * axes
    return along + np.cos(angles) * (points - along) + np.sin(angles) * np.cross(axes, points)


def project(unknowns, n_cameras, seen_by, seen):
    """The pixel at which camera ``seen_by[k]`` sees point ``seen[k]``."""
    cameras = unknowns[: 6 * n_cameras].reshape(-1, 6)[seen_by]
    points = unknowns[6 * n_cameras :].reshape(-1, 3)[seen]
    in_camera = rotate(points, cameras[:, :3]) + cameras[:, 3:]
    return FOCAL_LENGTH * in_camera[:, :2] / in_camera[:, 2:]


def residuals(unknowns, n_cameras, seen_by, seen, pixels):
    return (project(unknowns, n_cameras, seen_by, seen) - pixels).ravel()


def main(n_cameras=8, n_points=150):
    rng = np.random.default_rng(0)
    cameras = rng.normal([0, 0, 0, 0, 0, 10], [0.4, 0.4, 0.4, 1, 1, 1], (n_cameras, 6))
    truth = np.concatenate([cameras.ravel(), rng.normal(size=3 * n_points)])
    seen = np.repeat(np.arange(n_points), 4)
    seen_by = np.concatenate([rng.choice(n_cameras, 4, replace=False) for _ in range(n_points)])
    pixels = rng.normal(project(truth, n_cameras, seen_by, seen), PIXEL_NOISE)

    jac = st.jacobian(residuals, replay=True)
    start = rng.normal(truth, 0.05)
    result = least_squares(residuals, start, jac, x_scale="jac", args=(n_cameras, seen_by, seen, pixels))

    print(jac)
    before = np.sqrt(np.mean(residuals(start, n_cameras, seen_by, seen, pixels) ** 2))
    print(f"RMS error in pixels: {before:.2f} before, {np.sqrt(np.mean(result.fun**2)):.2f} after")
    return result


if __name__ == "__main__":
    main()
