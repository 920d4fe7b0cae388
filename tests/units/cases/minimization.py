"""Minimization: free, within bounds or a set, and with a penalty."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jopt
from tests.units.trial import Case

TIMES = np.linspace(0, 3, 12)
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(40, 5)) + 0.5
ROWS = np.array([[1.0, 2, 1, 0.5], [1, -1, 0, 2]])


def like(array, z):
    return jnp.asarray(array, z.dtype)


def vector(*entries):
    return jnp.stack([jnp.asarray(entry, jnp.result_type(*entries)) for entry in entries])


def rosenbrock(z, p):
    return 100 * (z[1] - z[0] ** 2) ** 2 + (p - z[0]) ** 2


def decay(z, p):
    t = like(TIMES, z)
    return jnp.sum((z[0] * jnp.exp(-z[1] * t) + z[2] - 2 * jnp.exp(-p * t) - 0.5) ** 2)


def peak(z, p):
    def shape(height, centre, width):
        return height * jnp.exp(-(((like(TIMES, z) - centre) / width) ** 2))

    return jnp.sum((shape(*z) - shape(3, p, 0.7)) ** 2)


def likelihood(z, p):
    """Of a normal sample with mean `p` and deviation `2p`."""
    return jnp.log(z[1]) + ((z[0] - p) ** 2 + 4 * p**2) / (2 * z[1] ** 2) + 7


def weights(p):
    return vector(p, -1.0, 0.0, 0.5 / p, 2.0)


def logistic(z, p):
    X = like(FEATURES, z)
    return jnp.mean(jax.nn.softplus(X @ z) - jax.nn.sigmoid(X @ weights(p)) * (X @ z))


def chain(p):
    return p + jnp.cos(like(np.arange(300), jnp.asarray(p))) / 2


def long_chain(z, p):
    error = z - chain(p)
    return jnp.sum(jnp.cosh(error)) + jnp.sum(jnp.diff(error) ** 2)


def coupled(z, p):
    """Its gradient at `weights(p)` is zero."""
    return jnp.mean((like(FEATURES, z) @ (z - weights(p))) ** 2) / 2


def pressed(z, p):
    """Within z ≥ 0 its minimum is (p, 0, 1 / p)."""
    error = z - vector(p, 0.0, 1 / p)
    return jnp.sum(error**2) + jnp.sum(error) ** 2 + error[0] ** 4 + z[1]


def lasso(z, p):
    """With the penalty 0.1 ‖z‖₁ its minimum is `weights(p)`."""
    return coupled(z, p) - 0.1 * z @ like([1, -1, 0.3, 1, 1], z)


def on_rows(z, p):
    """With `ROWS z` held at, or below, its value there, its minimum is (p, 1, −1, 2)."""
    error = z - vector(p, 1.0, -1.0, 2.0)
    return jnp.sum(jnp.cosh(error)) - jnp.sum(like(ROWS, z) @ z)


def on_one_row(z, p):
    return on_rows(z, p) + like(ROWS[1], z) @ z


def rows_set(kind, count):
    def options(p, units):
        A = units.rows[:, None] * like(ROWS[:count], units.x)
        b = A @ vector(p, 1.0, -1.0, 2.0)
        return {"within": kind(A[0] / units.x, b[0]) if count == 1 else kind(A / units.x, b)}

    return options


def toward(z, p):
    """Within the unit ball its minimum is along (p, 1, −2)."""
    return jnp.sum((z - vector(p, 1.0, -2.0)) ** 2)


def entropy(z, p):
    """On the simplex its minimum is a softmax."""
    return z @ (jnp.log(z) - vector(p, 0.0, -1.0))


def case(name, fun, start, answer, options=None, method="BFGS", **more):
    def objective(x, p, units):
        return units.objective * fun(x / units.x, p)

    def solve(p, units):
        extra = options(p, units) if options else {}
        return jopt.minimize(objective, like(start, units.x) * units.x, (p, units), **extra)

    both = jax.jit(jax.value_and_grad(objective))

    def scipy(p, units):
        bounds = [(0, None)] * len(start) if options else None
        found = optimize.minimize(
            both, np.array(start) * units.x, (p, units), method, jac=True, bounds=bounds
        )
        return found.x, found.success

    return Case(f"minimize {name}", solve, answer, method and scipy, **more)


def positive(p, units):
    return {"bounds": (0, None)}


def four(p):
    return vector(p, 1.0, -1.0, 2.0)


CASES = [
    case("Rosenbrock", rosenbrock, [-1.2, 1], lambda p: vector(p, p**2)),
    case("decay", decay, [1, 0.5, 0], lambda p: vector(2.0, p, 0.5)),
    case("peak", peak, [2, 1.5, 1], lambda p: vector(3.0, p, 0.7), positive, "L-BFGS-B"),
    case("likelihood", likelihood, [0, 1], lambda p: vector(p, 2 * p)),
    case("logistic", logistic, np.zeros(5), weights),
    case("chain of 300", long_chain, np.ones(300), chain, method="L-BFGS-B"),
    case("on a bound", pressed, [1, 1, 0], lambda p: vector(p, 0.0, 1 / p), positive, "L-BFGS-B"),
    case(
        "lasso",
        lasso,
        np.zeros(5),
        weights,
        lambda p, units: {"penalty": jopt.penalties.L1(0.1 * units.objective / units.x)},
        None,
    ),
    case(
        "halfspace", on_one_row, np.zeros(4), four, rows_set(jopt.sets.Halfspace, 1), None, rows=1
    ),
    case("affine set", on_rows, np.ones(4), four, rows_set(jopt.sets.Affine, 2), None, rows=2),
    case(
        "ball",
        toward,
        np.zeros(3),
        lambda p: vector(p, 1.0, -2.0) / jnp.sqrt(p**2 + 5),
        lambda p, units: {"within": jopt.sets.Ball(units.x[0])},
        None,
        one_unit=True,
    ),
    case(
        "simplex",
        entropy,
        np.ones(3) / 3,
        lambda p: jax.nn.softmax(vector(p, 0.0, -1.0)),
        lambda p, units: {"within": jopt.sets.Simplex(units.x[0])},
        None,
        one_unit=True,
    ),
]
