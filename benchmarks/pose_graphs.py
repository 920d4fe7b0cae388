"""Pose graphs in the g2o format, their residuals, and Gauss-Newton with a hand-made Jacobian."""

import dataclasses
import gzip

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from harness import DATA
from scipy.sparse.linalg import splu


@dataclasses.dataclass
class Graph:
    """Edges from poses `i` to poses `j`; `weights` are the roots of the diagonal information."""

    poses: np.ndarray
    i: np.ndarray
    j: np.ndarray
    measured: np.ndarray
    weights: np.ndarray


def read(name):
    with gzip.open(DATA / "pose_graphs" / f"{name}.g2o.gz", "rt") as text:
        lines = [line.split() for line in text]
    poses, edges = (
        np.array([line[1:] for line in lines if line and line[0].startswith(kind)], float)
        for kind in ("VERTEX", "EDGE")
    )
    width = poses.shape[1] - 1
    diagonal = np.equal(*np.triu_indices(min(width, 6)))
    ends, information = edges[:, :2].T.astype(int), edges[:, 2 + width :]
    return Graph(poses[:, 1:], *ends, edges[:, 2 : 2 + width], information[:, diagonal] ** 0.5)


def planar_residual(free, graph, xp=jnp):
    """The first pose is held at its start."""
    poses = xp.concatenate([graph.poses[:1], free])
    first, change = poses[graph.i], poses[graph.j] - poses[graph.i]
    (dx, dy, turn), cos, sin = change.T, xp.cos(first[:, 2]), xp.sin(first[:, 2])
    x, y, angle = xp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn]) - graph.measured.T
    return graph.weights * xp.stack([x, y, (angle + np.pi) % (2 * np.pi) - np.pi], axis=1)


def gauss_newton(graph):
    """The value and the steps, once a step lowers the value by less than 1e-12 of it."""
    free, last, count = graph.poses[1:], np.inf, len(graph.i)
    rows = 3 * np.arange(count)[:, None] + [0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 2, 2]
    ends = np.stack([graph.i, graph.j], axis=1)[:, [0, 0, 0, 1, 1, 0, 0, 0, 1, 1, 0, 1]]
    columns = 3 * ends + [0, 1, 2, 0, 1, 0, 1, 2, 0, 1, 2, 2]
    for steps in range(100):
        residual = planar_residual(free, graph, np).ravel()
        value = residual @ residual / 2
        if abs(last - value) < 1e-12 * value:
            return value, steps
        poses, last, one = np.concatenate([graph.poses[:1], free]), value, np.ones(count)
        dx, dy, _ = (poses[graph.j] - poses[graph.i]).T
        c, s = np.cos(poses[graph.i, 2]), np.sin(poses[graph.i, 2])
        slopes = [-c, -s, c * dy - s * dx, c, s, s, -c, -s * dy - c * dx, -s, c, -one, one]
        data = np.stack(slopes, axis=1).ravel() * graph.weights.ravel()[rows.ravel()]
        J = sparse.csc_array((data, (rows.ravel(), columns.ravel())))[:, 3:]
        factors = splu((J.T @ J).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        free = free - factors.solve(J.T @ residual).reshape(-1, 3)
    raise RuntimeError("Gauss-Newton did not converge")


def spatial_start(graph):
    """Each pose's position, and a turn from its first orientation."""
    return np.hstack([graph.poses[1:, :3], np.zeros((len(graph.poses) - 1, 3))])


def spatial_residual(free, graph):
    """The error of the position in the first pose's frame, and twice that of the quaternion."""
    poses = jnp.concatenate([np.append(graph.poses[0, :3], np.zeros(3))[None], free])
    square = jnp.sum(poses[:, 3:] ** 2, axis=1, keepdims=True)
    turns = jnp.hstack([8 * poses[:, 3:], 16 - square]) / (16 + square)
    orientations = _times(graph.poses[:, 3:], turns)
    back = _conjugate(orientations[graph.i])
    change = jnp.pad(poses[graph.j, :3] - poses[graph.i, :3], ((0, 0), (0, 1)))
    position = _times(_times(back, change), _conjugate(back))[:, :3] - graph.measured[:, :3]
    error = _times(_conjugate(graph.measured[:, 3:]), _times(back, orientations[graph.j]))
    return graph.weights * jnp.hstack([position, 2 * error[:, :3]])


def _times(p, q):
    vector = p[:, 3:] * q[:, :3] + q[:, 3:] * p[:, :3] + jnp.cross(p[:, :3], q[:, :3])
    return jnp.hstack([vector, (p[:, 3] * q[:, 3] - jnp.sum(p[:, :3] * q[:, :3], axis=1))[:, None]])


def _conjugate(q):
    return q * np.array([-1, -1, -1, 1])
