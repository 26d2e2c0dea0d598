"""What the tests of kinks share: Rodrigues' formula as users write it, and their marks."""

import numpy as np
import pytest

STRICT = [pytest.mark.filterwarnings("error:A step of f"), pytest.mark.filterwarnings("ignore:.*encountered in")]


both_modes = pytest.mark.parametrize("replay", [False, True])
norm = np.linalg.norm
POINTS = np.array([[1.0, 0, 2], [0, 1, -1], [2, 1, 0]])


def turned(axis, angle):
    c, s = np.cos(angle), np.sin(angle)
    return (c * POINTS + s * np.cross(axis, POINTS) + (1 - c) * np.outer(POINTS @ axis, axis)).ravel()


def rodrigues(v):
    return turned(np.nan_to_num(v / norm(v)), norm(v))


def rodrigues_with_threshold(v):
    return POINTS.ravel() + 0 * v[0] if norm(v) < 1e-12 else turned(v / norm(v), norm(v))


def rodrigues_with_floor(v):
    return turned(v / np.maximum(norm(v), 1e-10), norm(v))


TURNING = np.array([np.cross(axis, POINTS).ravel() for axis in np.eye(3)]).T
