"""Each common slip gets a message that names its cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jopt

X0 = np.ones(2)


def fun(x):
    return jnp.sum(x**2)


SLIPS = {
    r"scalar, but returns shape \(2,\)": lambda: jopt.minimize(lambda x: x**2, X0),
    "pass has_aux=True": lambda: jopt.minimize(lambda x: (fun(x), 1), X0),
    "must return a pair": lambda: jopt.minimize(fun, X0, has_aux=True),
    "`return` missing": lambda: jopt.minimize(lambda x: None, X0),
    "Use jax.numpy": lambda: jopt.minimize(lambda x: np.sin(x).sum(), X0),
    "jnp.where": lambda: jopt.minimize(lambda x: math.exp(x[0]), X0),
    "callback.*NelderMead": lambda: jopt.minimize(lambda x: jax.pure_callback(np.cosh, x, x), 1.0),
    "x0 is a list": lambda: jopt.minimize(fun, [1.0, 2.0]),
    "fun must be a function": lambda: jopt.minimize(fun(X0), X0),
    "result of fun is complex": lambda: jopt.minimize(lambda x: fun(x) * 1j, X0),
    "Convert it to float32": lambda: jopt.minimize(fun, jnp.ones(2, jnp.bfloat16)),
    "holds a str": lambda: jopt.minimize(fun, {"a": "text"}),
    "x0 is empty": lambda: jopt.minimize(fun, np.zeros(0)),
    "pass x0": lambda: jopt.solve(jopt.Minimization(fun)),
    "problem is a function": lambda: jopt.solve(fun, X0),
    r"solver object such as jopt.BFGS\(\)": lambda: jopt.minimize(fun, X0, solver="BFGS"),
    r"Pass an instance: BFGS\(\)": lambda: jopt.minimize(fun, X0, solver=jopt.BFGS),
    r"jopt.Optax\(optimizer\)": lambda: jopt.minimize(fun, X0, solver=optax.adam(0.1)),
    "does not handle bounds": lambda: jopt.minimize(fun, X0, bounds=(0, 1), solver=jopt.BFGS()),
    "is for QuadraticProgram": lambda: jopt.minimize(fun, X0, solver=jopt.Simplex()),
    "SciPy's method.*solver=": lambda: jopt.minimize(fun, X0, method="BFGS"),
    "SciPy's jac": lambda: jopt.least_squares(fun, X0, jac=fun),
    "SciPy's options.*max_steps": lambda: jopt.linprog(X0, options={"maxiter": 3}),
    "SciPy's constraints.*ineq": lambda: jopt.minimize(fun, X0, constraints=[]),
    "unexpected keyword argument 'colour'": lambda: jopt.minimize(fun, X0, colour=1),
    "tol must be": lambda: jopt.minimize(fun, X0, tol=-1.0),
    "max_steps must be an integer": lambda: jopt.minimize(fun, X0, max_steps=1e3),
    "derivative must be": lambda: jopt.minimize(fun, X0, derivative="implicit"),
    "Simplex cannot be": lambda: jopt.linprog(
        X0, solver=jopt.Simplex(), derivative=jopt.Unrolled()
    ),
    "history must be": lambda: jopt.minimize(fun, X0, history="all"),
    "pass it as x0": lambda: jopt.minimize(fun, X0, warm_start=X0),
    "cannot be traced": lambda: jax.jit(
        lambda n: jopt.minimize(fun, X0, history=True, max_steps=n)
    )(3),
    r"warm_start.x has shape \(3,\)": lambda: jax.eval_shape(
        lambda: jopt.minimize(fun, X0, warm_start=jopt.minimize(fun, np.ones(3)))
    ),
}


@pytest.mark.parametrize("message", SLIPS)
def test_slip(message):
    with pytest.raises((TypeError, ValueError), match=message):
        SLIPS[message]()


def test_swapped_bounds_are_named_in_the_message():
    solution = jopt.minimize(fun, X0, bounds=(1, 0))
    assert solution.status == jopt.Status.INFEASIBLE
    assert "swapped bounds" in solution.message
    with pytest.raises(AttributeError, match="SciPy's fun is value"):
        _ = solution.fun
