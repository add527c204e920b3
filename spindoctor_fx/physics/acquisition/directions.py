"""Spread gradient directions over the sphere, and rotate a waveform onto one."""

import functools

import numpy as np

from spindoctor_fx.core.arrays import Floats, spiral


@functools.cache
def spread(count: int) -> Floats:
    """Return unit vectors that are evenly spread over the sphere, and also as axes.

    Opposite directions measure the same, so each charge is repelled by the others' antipodes too.
    A fixed, short descent keeps rounding errors from growing: every machine gets the same set.
    The step counts and weights trade evenness for time; changing them changes users' directions.
    """
    if count <= 3:
        return np.eye(3)[:count]
    points = spiral(count)
    if count > 1000:
        return points
    spacing = np.sqrt(2 * np.pi / count)
    core = (0.5 * spacing) ** 2
    own = 1 - np.eye(count)
    for _ in range(600 if count <= 30 else 60):
        cosine = points @ points.T
        near, far = core + 2 - 2 * cosine, core + 2 + 2 * cosine
        weights = own * (1 / near**2 - (1 if count <= 12 else 0.5) / far**2)
        force = -weights @ points
        force -= points * np.sum(force * points, axis=1, keepdims=True)
        points = points + 0.15 * spacing**4 * force
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return np.round(points, 9)


def main_axis(b_tensor: Floats) -> Floats:
    """Return the axis of linear encoding, the normal of planar encoding, and x for spherical."""
    values, vectors = np.linalg.eigh(b_tensor)
    if values[2] - values[0] < 0.01 * values[2]:
        return np.eye(3)[0]
    axis = vectors[:, 2 if values[2] - values[1] >= values[1] - values[0] else 0]
    return np.asarray(axis * np.sign(axis[np.argmax(np.abs(axis).round(9))]))


def rotation(start: Floats, end: Floats) -> Floats:
    """Return the shortest rotation that takes one unit vector to another."""
    middle = start + end
    if np.linalg.norm(middle) < 1e-8:
        middle = np.cross(start, np.eye(3)[np.argmin(np.abs(start))])
    middle = middle / np.linalg.norm(middle)
    return (np.eye(3) - 2 * np.outer(middle, middle)) @ (np.eye(3) - 2 * np.outer(start, start))
