"""`jopt.scipy.minimize` beside SciPy's, on the same calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jopt
from jopt.scipy import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize

slow = pytest.mark.slow
H = np.array([[4.0, 1.0], [1.0, 3.0]])


def bowl(x, centre=(1.0, 2.5)):
    return ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) * (1 + x[0] ** 2 / 10)


def quadratic(x):
    return x @ H @ x / 2 - x[0]


def test_the_default_method():
    result = minimize(quadratic, [3, 4])
    assert (result.success, result.status) == (True, 0) and result.x.flags.writeable
    assert result.keys() == scipy.optimize.minimize(quadratic, [3, 4]).keys()
    assert_allclose(result.x, np.linalg.inv(H)[0], rtol=1e-7)
    assert_allclose(result.jac, 0, atol=1e-7)
    assert_allclose(result.hess_inv, np.linalg.inv(H), atol=0.03)
    short = minimize(quadratic, [3, 4], options={"maxiter": 1.0})
    assert (short.success, short.status, short.nit) == (False, 1, 1) and "limit" in short.message
    assert minimize(quadratic, [3, 4], tol=1e-30).success
    assert minimize(quadratic, [np.nan, 4]).status == 3


METHODS = "Nelder-Mead Powell CG BFGS Newton-CG L-BFGS-B TNC COBYLA COBYQA SLSQP trust-constr"
METHODS += " dogleg trust-ncg trust-exact trust-krylov"


@slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS.split())
def test_every_method(method):
    call = {"method": method, "jac": lambda x: H @ x - np.array([1, 0]), "hess": lambda x: H}
    ours, theirs = (m(quadratic, [3, 4], **call) for m in (minimize, scipy.optimize.minimize))
    assert ours.success and ours.message
    assert_allclose(ours.x, theirs.x, atol=1e-3)
    assert ours.status == theirs.status or method == "TNC"
    internal = {"direc"}
    if method not in ("trust-constr", "trust-ncg", "trust-krylov"):
        assert theirs.keys() - internal <= ours.keys()
    assert not minimize(quadratic, [3, 4], **call, options={"maxiter": 0}).success


@slow
@pytest.mark.parametrize("method", [None, "Nelder-Mead", "SLSQP", jopt.LBFGSB(memory=3)])
def test_bounds_with_derivatives_in_a_batch(method):
    def solve(top):
        bounds = [(None, None), (0, top)]
        return minimize(bowl, [3, 0], ((1.0, 2.5),), method, bounds=bounds).x

    x, slope = jax.jit(jax.vmap(lambda top: jax.jvp(solve, (top,), (1.0,))))(jnp.array([2.0, 9.0]))
    tight = {"bounds": Bounds([-np.inf, 0], [np.inf, 2]), "tol": 1e-14}
    assert_allclose(x, [scipy.optimize.minimize(bowl, [3, 0], **tight).x, [1, 2.5]], atol=1e-6)
    assert_allclose(slope[:, 1], [1, 0], atol=1e-6)


@slow
def test_nelder_mead_stays_within_its_bounds_without_a_derivative():
    seen = []

    def on_host(x):
        seen.append(np.array(x))
        return np.abs(x - np.array([-1, 0.3, 5, 0])).sum()

    def fun(x):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), float), x)

    lower, upper = [0, 0.29, -np.inf, 7], [np.inf, 0.31, 2, 7]
    result = minimize(fun, [0, 9, 1, 0], method="Nelder-Mead", bounds=Bounds(lower, upper))
    assert result.success and np.all((np.array(seen) >= lower) & (np.array(seen) <= upper))
    assert_allclose(result.x, [0, 0.3, 2, 7], atol=1e-6)
    assert_allclose(result.final_simplex[0][0], result.x)


@slow
@pytest.mark.parametrize("memory", [None, 4])
def test_the_inverse_hessian_of_lbfgsb(memory):
    operator = minimize(quadratic, [3, 4], method="L-BFGS-B", options={"maxcor": memory}).hess_inv
    assert_allclose(operator.todense(), np.linalg.inv(H), atol=0.05)
    assert_allclose(operator @ [1, 2], operator.todense() @ [1, 2])


@slow
def test_constraints_and_their_multipliers():
    dicts = [
        {"type": "ineq", "fun": lambda x, a, b: [x[0] - a * x[1] + b, 9 - x[0]], "args": (2, 2)},
        {"type": "EQ", "fun": lambda x: x[0] + x[1] - 3, "jac": lambda x: np.ones(2)},
    ]
    call = {"constraints": dicts, "bounds": ((0, None), (0, None)), "tol": 1e-12}
    ours, theirs = (m(bowl, (2, 0), **call) for m in (minimize, scipy.optimize.minimize))
    for field in ("x", "fun", "jac", "multipliers", "status"):
        assert_allclose(ours[field], theirs[field], atol=1e-5, err_msg=field)
    dicts[0]["args"] = 2, -9
    assert minimize(bowl, (2, 0), **call).status == 4


@slow
def test_constraint_objects_and_the_fields_of_trust_constr():
    rows = scipy.sparse.csr_array([[1.0, -1.0, 0], [0, 0, 1]])
    constraints = [
        NonlinearConstraint(lambda x: x @ x, 0.1, 2),
        LinearConstraint(rows, [0.1, 0.5], [0.1, np.inf]),
    ]
    call = {"method": "trust-constr", "constraints": constraints, "bounds": Bounds(0, 2)}
    ours = minimize(lambda x: bowl(x) + x[2], [0.5, 0.2, 1], **call)
    constraints[1].A, tight = rows.toarray(), {"gtol": 1e-12, "barrier_tol": 1e-12}
    theirs = scipy.optimize.minimize(lambda x: bowl(x) + x[2], [0.5, 0.2, 1], **call, options=tight)
    assert ours.status == 1 and max(ours.optimality, ours.constr_violation) < 1e-7
    for field in ("x", "grad", "v", "constr", "jac"):
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-3), ours[field], theirs[field])


@slow
def test_a_traced_limit_of_a_constraint():
    def value(level):
        circle = NonlinearConstraint(lambda x: x @ x, level, level)
        return minimize(jnp.sum, [-1, -2], constraints=circle).fun

    assert_allclose(jax.jit(jax.value_and_grad(value))(2.0), (-2, -0.5), rtol=1e-6)


@slow
def test_a_given_gradient_is_used_and_differentiated():
    def solve(p):
        def fun(x, p):
            return jnp.sum(jnp.cosh(jax.lax.stop_gradient(x) - p**2)) + p, jnp.sinh(x - p**2)

        result = minimize(fun, [0.0], p, jac=True)
        return result.x[0], result.fun

    assert_allclose(jax.jit(jax.jacrev(solve))(1.5), (3, 1), rtol=1e-6)
    assert_allclose(solve(1.5), (2.25, 2.5), rtol=1e-6)


@slow
def test_a_gradient_in_numpy_gives_way_to_jax():
    with pytest.warns(OptimizeWarning, match="jac is ignored"):
        result = minimize(lambda x: jnp.cosh(x - 1), 0, jac=lambda x: np.sinh(x - 1))
    assert_allclose(result.x, [1], rtol=1e-7)


@slow
def test_callbacks():
    points = []
    result = minimize(bowl, [3, 4], callback=points.append, options={"return_all": True})
    assert len(points) == result.nit > 3
    assert_allclose(result.allvecs, [[3, 4], *points[:-1], result.x], rtol=1e-9)

    def stop(intermediate_result):
        if intermediate_result.fun <= bowl(points[1]) * (1 + 1e-9):
            raise StopIteration

    stopped = minimize(bowl, [3, 4], callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 2)
    assert_allclose(stopped.x, points[1])
    with pytest.warns(OptimizeWarning, match="callback cannot be honoured under jit"):
        jax.eval_shape(lambda x0: minimize(bowl, x0, callback=print), jnp.ones(2))


@slow
def test_float32_and_a_method_without_bounds():
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="cannot handle bounds"):
        result = minimize(bowl, [3, 4], method="bfgs", bounds=[(2, 5)] * 2, options={"gtol": 1e-9})
    assert result.success and result.x.dtype == np.float32
    assert_allclose(result.x, [1, 2.5], rtol=1e-5)


@slow
def test_a_step_limit_that_suits_scipys_tolerance():
    steps = minimize(bowl, [3, 4], method="Nelder-Mead", tol=1e-4).nit
    assert minimize(bowl, [3, 4], method="Nelder-Mead").nit > steps
    call = {"method": "Nelder-Mead", "options": {"maxiter": steps}}
    result = minimize(bowl, [3, 4], **call)
    assert result.success and not minimize(bowl, [3, 4], tol=1e-8, **call).success
    assert_allclose(result.x, [1, 2.5], rtol=1e-4)
