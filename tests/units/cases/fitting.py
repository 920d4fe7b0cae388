"""Nonlinear and linear fits. A noisy fit's residuals share a unit; an exact one's need not."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jopt
from tests.units.trial import Case

T = np.linspace(0, 4, 24)
NOISE = np.random.default_rng(0).standard_normal(T.size)


def fit(name, model, answer, start, *, noise=0.0, own_units=False, lower=None, **options):
    """A fit of `model(x)` to its values at the answer, plus noise that leaves the answer there."""
    rows = np.size(model(np.asarray(answer(1.5))))

    def data(p):
        values, slopes = model(answer(p)), jax.jacfwd(model)(answer(p))
        if not noise:
            return values
        basis = jnp.linalg.qr(slopes).Q
        return values + noise * (NOISE - basis @ (NOISE @ basis))

    def residual(x, y, units):
        scale = units.rows if own_units else units.objective
        return scale * (model(x / units.x).astype(x.dtype) - y)

    def solve(p, units):
        y, x0 = data(p.astype(float)).astype(p.dtype), np.array(start, p.dtype) * units.x
        bounds = None if lower is None else (lower * units.x, None)
        return jopt.least_squares(
            residual, x0, (y, units), bounds=bounds, loss_scale=units.objective, **options
        )

    compiled = jax.jit(data), jax.jit(residual), jax.jit(jax.jacfwd(residual))

    def scipy_fit(p, units):
        found = scipy.optimize.least_squares(
            compiled[1],
            start * units.x,
            compiled[2],
            bounds=(-np.inf if lower is None else lower * units.x, np.inf),
            loss=options.get("loss", "linear"),
            f_scale=units.objective,
            args=(compiled[0](p), units),
        )
        return found.x, found.success

    return Case(f"least_squares, {name}", solve, answer, scipy_fit, rows)


def decay(x):
    return x[0] * jnp.exp(-x[1] * T) + x[2]


def peak(x):
    return x[0] * jnp.exp(-(((T - 2 - x[1]) / x[2]) ** 2))


def saturation(x):
    return x[0] * T / (x[1] + T)


def ranges(x):
    beacons = np.array([[-2.0, 0], [4, -1], [0, 5], [5, 4]])
    return jnp.linalg.norm(x[:2] - beacons, axis=1) + x[2]


def valley(x):
    return jnp.stack([x[1] - x[0] ** 2, x[0], jnp.arctan(x[2])])


def vector(*entries):
    return lambda p: jnp.stack(
        [entry(p) if callable(entry) else entry + 0 * p for entry in entries]
    )


def same(p):
    return p


DESIGN = np.vander(T / 2 - 1, 4, increasing=True)
OFF_RANGE = NOISE - DESIGN @ np.linalg.pinv(DESIGN) @ NOISE
TIES = np.array([[1.0, 1, 1, 1], [0, 1, -2, 0]])
coefficients = vector(same, 0, jnp.square, -1)


def linear(name, design, misfit, *, own_units=False, ties=None, **options):
    def arrays(p, units):
        x = coefficients(p)
        scale = units.rows[: len(design)] if own_units else units.objective * np.ones(len(design))
        data = {"A": scale[:, None] * design / units.x, "b": scale * (design @ x + misfit)}
        if ties is not None:
            scale = units.rows[-len(ties) :]
            data |= {"A_eq": scale[:, None] * ties / units.x, "b_eq": scale * (ties @ x)}
        return {name: array.astype(p.dtype) for name, array in data.items()}

    def scipy_fit(p, units):
        return scipy.linalg.lstsq(*arrays(p, units).values())[0], True

    return Case(
        f"lstsq, {name}",
        lambda p, units: jopt.lstsq(**arrays(p, units), **options),
        coefficients,
        None if options or ties is not None else scipy_fit,
        len(design) + len(TIES),
    )


STIFFNESS = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)


def springs(p, units):
    matrix = units.objective * STIFFNESS / units.x / units.x[:, None]
    load = units.objective * (STIFFNESS @ coefficients(p)) / units.x
    return jopt.conjugate_gradient(matrix.astype(p.dtype), load.astype(p.dtype))


CASES = [
    fit("noisy decay", decay, vector(2, same, jnp.sqrt), [1, 1, 0], noise=0.05),
    fit("centred peak", peak, vector(same, 0, jnp.reciprocal), [1, 0.3, 1], noise=0.02),
    fit("robust, no baseline", decay, vector(same, 0.7, 0), [1, 1, 0], loss="soft_l1"),
    fit("bounded saturation", saturation, vector(3, same), [1, 1], noise=0.1, lower=0),
    fit("by Gauss-Newton", saturation, vector(3, same), [1, 1], solver=jopt.GaussNewton()),
    fit(
        "matrix-free",
        decay,
        vector(2, same, 0),
        [1, 1, 0],
        noise=0.05,
        solver=jopt.LevenbergMarquardt(matrix_free=True),
    ),
    fit("ranges in own units", ranges, vector(same, 2, jnp.sqrt), [0, 0, 0], own_units=True),
    fit("valley in own units", valley, vector(same, jnp.square, 0), [0, 0, 2], own_units=True),
    fit("decay in own units", decay, vector(2, same, 1), [1, 1, 0], own_units=True),
    linear("noisy cubic", DESIGN, 0.1 * OFF_RANGE),
    linear("rows in own units", DESIGN[::5], 0, own_units=True),
    linear("with equalities", DESIGN, 0.1 * OFF_RANGE, ties=TIES),
    linear("with an outlier", DESIGN, 5 * (np.arange(T.size) == 9), p=1),
    Case("conjugate_gradient, springs", springs, coefficients),
]
