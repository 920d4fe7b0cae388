"""Second-order conditions from the Hessian on a subspace."""

from typing import NamedTuple

import numpy as np

from jopt.analysis.local import Local, largest

# A computed eigenvalue is off by about this many roundings of the matrix's entries.
_ROUNDINGS = 64


class Spectrum(NamedTuple):
    """The Hessian on a subspace.

    Attributes:
        values: The eigenvalues, in rising order.
        vectors: The eigenvectors in the space of `x`, as columns.
        noise: For each eigenvalue, the size below which its sign is unknown.
    """

    values: np.ndarray
    vectors: np.ndarray
    noise: np.ndarray

    @property
    def rising(self) -> np.ndarray:
        return self.values > self.noise

    @property
    def falling(self) -> np.ndarray:
        return self.values < -self.noise

    def in_units(self, units: np.ndarray) -> np.ndarray:
        """The eigenvalues on the same subspace, for the unknowns `units · x`."""
        if np.all(units == 1) or not self.values.size:
            return self.values
        inverse = np.linalg.pinv(np.linalg.qr(units[:, None] * self.vectors, mode="r"), 0)
        return np.linalg.eigvalsh(inverse.T * self.values @ inverse)

    def distance(self, residual: np.ndarray, length: float, unit: float) -> float:
        """How far a Newton step would move `x`, relative to `length`.

        Where there is too little curvature for that, the residual counts against `unit`.
        """
        parts = residual @ self.vectors
        outside = residual - self.vectors @ parts
        inside = parts / np.maximum(unit, np.abs(self.values) * length)
        return float(max(largest(inside), largest(outside) / max(unit, largest(residual) * 1e-6)))


def spectrum(
    local: Local,
    multipliers: np.ndarray,
    basis: np.ndarray,
    residual: np.ndarray,
    extra: np.ndarray | float = 0.0,
) -> Spectrum | None:
    """The Lagrangian's Hessian on the span of an orthonormal basis, plus the diagonal `extra`."""
    hessian = local.hessian(local.x, multipliers)
    if hessian is None:
        return None
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis + extra * np.eye(basis.shape[1]))
    vectors = basis @ vectors
    noise = np.full_like(values, _ROUNDINGS * local.eps * max(largest(hessian), largest(values)))
    own = local.hessian(local.x, 0 * multipliers) if multipliers.any() else hessian
    if own is not None:
        # The constraints' share of the curvature is only as exact as the multipliers.
        noise += local.tol * np.abs(np.sum(vectors * ((hessian - own) @ vectors), axis=0))
        noise += _ROUNDINGS * local.eps * largest(own)

    # The stationary point itself is a Newton step away, or several if it is degenerate. Curvature
    # that does not survive that move, as that of x³ just right of 0, proves nothing.
    curved = np.abs(values) > noise
    step = vectors[:, curved] @ ((residual @ vectors)[curved] / values[curved])
    moved = local.hessian(local.x - 2 * step, multipliers) if step.any() else hessian
    if moved is not None:
        noise += 2 * np.abs(np.sum(vectors * ((moved - hessian) @ vectors), axis=0))
    return Spectrum(values, vectors, noise)


def conditions(
    outer: Spectrum | None, inner: Spectrum | None, sides: np.ndarray | None, tol: float
) -> tuple[bool | None, bool | None]:
    """The necessary and the sufficient condition on a cone that lies between two subspaces.

    Args:
        outer: The Hessian on a subspace that contains the cone.
        inner: The Hessian on one that the cone contains.
        sides: If known, the cone is the `d` of the outer subspace with `sides @ d ≤ 0`.
        tol: How far a unit vector may miss that.
    """
    if outer is None or inner is None:
        return None, None
    within = np.zeros(outer.values.size, bool)
    if sides is not None:
        slopes = sides @ outer.vectors
        within = np.all(slopes <= tol, axis=0) | np.all(slopes >= -tol, axis=0)

    def decide(fails_outside: np.ndarray, fails_inside: np.ndarray) -> bool | None:
        if not fails_outside.any():
            return True
        return False if fails_inside.any() or (fails_outside & within).any() else None

    return decide(outer.falling, inner.falling), decide(~outer.rising, ~inner.rising)


def null_space(rows: np.ndarray, tol: float) -> np.ndarray:
    """An orthonormal basis of the directions that rows of length about 1 do not see."""
    if not len(rows):
        return np.eye(rows.shape[1])
    _, singular, right = np.linalg.svd(rows)
    return right[np.sum(singular > tol) :].T
