"""What all of `jopt.scipy` shares: signatures, the result, options and untraceable functions."""

import inspect
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jopt.scipy as ours


@pytest.mark.parametrize("name", [name for name in ours.__all__ if name.islower()])
def test_signatures_are_scipys(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found if p.name != "atol"]

    assert parameters(ours) == parameters(scipy.optimize)


def square_root(p, **options):
    return ours.root_scalar(lambda x: x**2 - p, bracket=(0, 9), **options)


def test_a_result_outside_jit_is_plain():
    result = square_root(4.0)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.converged is True and type(result.iterations) is int
    assert isinstance(result["root"], float) and result.root == pytest.approx(2, abs=1e-12)
    assert dict(result)["flag"] == "converged" and "converged" in repr(result)
    assert pickle.loads(pickle.dumps(result)) == result
    assert not hasattr(result, "x")


def test_a_result_passes_through_jit_and_vmap():
    batch = jax.jit(jax.vmap(square_root))(jnp.array([4.0, -1.0]))
    assert batch["converged"].tolist() == [True, False] and batch.method == "brentq"
    assert batch.flag.tolist() == ["converged", "sign error"] and "sign error" in repr(batch)
    first = jax.tree.map(lambda leaf: leaf[0], batch)
    assert "flag" in first and first.get("flag") == "converged"
    assert_allclose(first.root, 2)


def test_an_option_that_is_not_honoured_warns_by_name_at_the_call():
    with pytest.warns(ours.OptimizeWarning, match="ignores them: k, colour") as caught:
        square_root(4.0, options={"k": 2, "colour": "red", "workers": None, "disp": False})
    assert caught[0].filename == __file__


def fills_an_array(x):
    y = np.zeros(1)
    y[0] = x[0]
    return y


def edits_its_argument(x):
    x[0] = 1
    return x


@pytest.mark.parametrize("call", [ours.minimize, ours.least_squares, ours.root])
@pytest.mark.parametrize(
    ("fun", "remedy"),
    [
        (np.exp, "jnp.sin for np.sin"),
        (lambda x: x if x[0] > 0 else -x, "jnp.where"),
        (lambda x: math.sqrt(x[0]), "jax.numpy for functions"),
        (lambda x: x[x > 0], "jnp.where"),
        (fills_an_array, r"y.at\[i\].set"),
        (edits_its_argument, r"y.at\[i\].set"),
    ],
)
def test_a_function_that_cannot_be_traced_gets_a_remedy(call, fun, remedy):
    with pytest.raises(TypeError, match=f"^fun .*{remedy}"):
        call(fun, [1.0])


def line(x, a, b):
    return a * x + b


SLIPS = {
    "Unknown solver 'fast'": lambda: ours.minimize(jnp.sum, [1], method="fast"),
    "only have one dimension": lambda: ours.minimize(jnp.sum, [[1, 2]]),
    "scalar value": lambda: ours.minimize(jnp.sin, [1, 2]),
    "upper bound is less": lambda: ours.minimize(jnp.sum, [1], bounds=[(2, 1)]),
    "3 entries on a side": lambda: ours.minimize(jnp.sum, [1, 2], bounds=[(0, 1)] * 3),
    r"must return \(value, derivative\)": lambda: ours.minimize(jnp.sum, [1], jac=True),
    r"must return \(2,\)": lambda: ours.minimize(jnp.sum, [1, 2], jac=jnp.sum),
    "'eq' or 'ineq'": lambda: ours.minimize(jnp.sum, [1], constraints={"type": "<", "fun": abs}),
    "outside of provided bounds": lambda: ours.least_squares(jnp.sin, [2], bounds=(0, 1)),
    "loss must be": lambda: ours.least_squares(jnp.sin, [2], loss="square"),
    "number of fit parameters": lambda: ours.curve_fit(lambda *a: a[1], [1, 2], [1, 2]),
    "ydata must not contain": lambda: ours.curve_fit(line, [1, 2], [1, np.nan]),
    "sigma has shape": lambda: ours.curve_fit(line, [1, 2], [1, 2], sigma=[1, 1, 1]),
    "positive definite": lambda: ours.curve_fit(line, [1, 2], [1, 2], sigma=-np.eye(2)),
    "only 2 data points": lambda: ours.curve_fit(lambda x, *p: x, [1, 2], [1, 2], [1, 1, 1]),
    "a bracket or a starting point": lambda: ours.root_scalar(jnp.sin),
    "needs bounds": lambda: ours.minimize_scalar(jnp.sin, method="bounded"),
    "c must not contain": lambda: ours.linprog([1, None]),
    "b_ub has shape": lambda: ours.linprog([1, 1], [[1, 1]], [1, 2]),
    "a column for each": lambda: ours.milp([1, 1], constraints=([[1, 1, 1]], 0, 1)),
    "Incompatible dimensions": lambda: ours.nnls(np.eye(2), [1, 2, 3]),
}


@pytest.mark.parametrize("cause", SLIPS)
def test_bad_input_names_its_cause(cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        SLIPS[cause]()
