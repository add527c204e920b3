"""Surfaces and morphologies to test with, and their volumes by counting points."""

import numpy as np
from scipy.spatial import KDTree

CORNERS = np.array([[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)], float)
QUADS = np.array(
    [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
)


def boxes(*pairs):
    """Points and quads, from each box's lowest corner and its sides."""
    points = np.vstack([np.add(low, CORNERS * sides) for low, sides in pairs])
    return points, np.vstack([QUADS + 8 * i for i in range(len(pairs))])


def halves(quads):
    return quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def stl_text(points, triangles):
    facets = (
        "facet normal 0 0 0\n outer loop\n"
        + "".join(f"  vertex {x:.9e} {y:.9e} {z:.9e}\n" for x, y, z in corners)
        + " endloop\nendfacet\n"
        for corners in points[triangles]
    )
    return "solid cell\n" + "".join(facets) + "endsolid cell\n"


def stl_bytes(points, triangles):
    records = (
        bytes(12) + corners.astype("<f4").tobytes() + bytes(2) for corners in points[triangles]
    )
    return b"solid cell".ljust(80) + len(triangles).to_bytes(4, "little") + b"".join(records)


def ply_bytes(points, faces, order=None):
    """Text, or binary with the byte order "<" or ">"."""
    kind = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    heading = (
        f"ply\nformat {kind} 1.0\ncomment a cell\nelement vertex {len(points)}\n"
        + "".join(f"property float {axis}\n" for axis in "xyz")
        + f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    if order is None:
        rows = [*points.tolist(), *([len(face), *face] for face in faces)]
        return (heading + "".join(" ".join(map(str, row)) + "\n" for row in rows)).encode()
    lists = (bytes([len(face)]) + np.array(face, f"{order}i4").tobytes() for face in faces)
    return heading.encode() + points.astype(f"{order}f4").tobytes() + b"".join(lists)


def random_tree(seed):
    """SWC rows of a soma with branches that wander, thin out, double back and fork."""
    random = np.random.default_rng(seed)
    rows, step, wander = (
        [[1, 1, 0, 0, 0, random.uniform(3, 8), -1]],
        *random.uniform([0.4, 0.1], [6, 0.9]),
    )
    tips = [(1, random.normal(size=3), random.uniform(0.3, 1.5)) for _ in range(3)]
    while len(rows) < 150:
        parent, way, radius = tips.pop(0)
        way = way / np.linalg.norm(way)
        reach = rows[0][5] if parent == 1 else step * random.lognormal(0, 0.7)
        radius = max(0.15, radius * random.lognormal(-0.01, 0.08))
        rows.append([len(rows) + 1, 3, *(rows[parent - 1][2:5] + reach * way), radius, parent])
        for _ in range(1 + (random.random() < 0.06)):
            tips.append((len(rows), way + wander * random.normal(size=3), radius))
    return np.array(rows)


def morphology_volume(rows, count=400, joints=True):
    """Of the union of cones and balls. Each point drawn in one counts once over all it is in."""
    random, index = np.random.default_rng(0), {number: i for i, number in enumerate(rows[:, 0])}
    branches = rows[(rows[:, 6] > 0) & (rows[:, 1] != 1)]
    ends, starts = branches[:, 2:6], rows[[index[number] for number in branches[:, 6]]]
    starts[:, 5] = np.where(starts[:, 1] == 1, ends[:, 3], starts[:, 5])
    starts = starts[:, 2:6]
    links = np.bincount([index[n] for n in [*branches[:, 0], *branches[:, 6]]], minlength=len(rows))
    balls = rows[(rows[:, 1] == 1) & (rows[:, 6] < 0) | (links > 1) & joints, 2:6]
    lows = np.vstack(
        [
            np.minimum(starts[:, :3] - starts[:, 3:], ends[:, :3] - ends[:, 3:]),
            balls[:, :3] - balls[:, 3:],
        ]
    )
    highs = np.vstack(
        [
            np.maximum(starts[:, :3] + starts[:, 3:], ends[:, :3] + ends[:, 3:]),
            balls[:, :3] + balls[:, 3:],
        ]
    )
    points, weights = [], []
    for start, end in zip(starts, ends, strict=True):
        axis = end[:3] - start[:3]
        along, turn, out = random.random((3, count, 1))
        radius, (u, v) = start[3] + along * (end[3] - start[3]), np.linalg.svd(axis[None])[2][1:]
        spokes = np.cos(2 * np.pi * turn) * u + np.sin(2 * np.pi * turn) * v
        points.append(start[:3] + along * axis + radius * np.sqrt(out) * spokes)
        weights.append(np.pi * radius[:, 0] ** 2 * np.linalg.norm(axis) / count)
    for *centre, radius in balls:
        ways = random.normal(size=(count * int(1 + radius**2), 3))
        reach = radius * random.random(len(ways)) ** (1 / 3) / np.linalg.norm(ways, axis=1)
        points.append(centre + reach[:, None] * ways)
        weights.append(np.full(len(ways), 4 / 3 * np.pi * radius**3 / len(ways)))
    points, weights = np.vstack(points), np.concatenate(weights)
    tree, covers = KDTree(points), np.zeros(len(points))
    for part, (low, high) in enumerate(zip(lows, highs, strict=True)):
        near = np.array(
            tree.query_ball_point((low + high) / 2, np.linalg.norm(high - low) / 2), int
        )
        if part >= len(starts):
            ball = balls[part - len(starts)]
            covers[near] += np.linalg.norm(points[near] - ball[:3], axis=1) <= ball[3]
            continue
        start, arm = starts[part], ends[part] - starts[part]
        along = (points[near] - start[:3]) @ arm[:3] / (arm[:3] @ arm[:3])
        off = np.linalg.norm(points[near] - start[:3] - along[:, None] * arm[:3], axis=1)
        covers[near] += (along >= 0) & (along <= 1) & (off <= start[3] + along * arm[3])
    return np.sum(weights / np.maximum(covers, 1))
