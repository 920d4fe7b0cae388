"""Roots and fixed points. The small problems share one compilation for each solver and dtype."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jopt
from jopt import Status
from tests.choice import choice

SYSTEMS = {
    "rosenbrock": lambda x, y: [10 * (y - x**2), 1 - x],
    "badly scaled": lambda x, y: [1e4 * x * y - 1, jnp.exp(-x) + jnp.exp(-y) - 1.0001],
    "singular": lambda x, y: [(x - 4) ** 2, y**3 - 8],
    "level": lambda x, y: [x**2 - 4, y - 1],
    "arctan": lambda x, y: [jnp.arctan(x - 1), jnp.arctan(y - x)],
    "logarithm": lambda x, y: [jnp.log(x) + 5, y - 1],
    "uneven": lambda x, y: [x**3 - 2, 1e-10 * (y**3 - 8)],
    "redundant": lambda x, y: [x + y - 2, 2 * x + 2 * y - 4],
    "monotone": lambda x, y: [2 * x + jnp.sin(y - 2) / 2 - 2, 3 * y + jnp.tanh(x - 1) - 6],
    "wild": lambda x, y: [jnp.exp(x) - 2, jnp.exp(y) - 3],
    "no root": lambda x, y: [x**2 + 2, y],
    "pole": lambda x, y: [1 / (x - 1), y],
    "fading": lambda x, y: [jnp.exp(-x), jnp.exp(-y)],
}
MAPS = {
    "cosine": lambda x, y: [jnp.cos(x), x],
    "slow": lambda x, y: [0.995 * x + 0.005, 0.99 * y + 0.01 * x],
    "large": lambda x, y: [x / 3 + 1e10, y / 7 + jnp.sqrt(x)],
    "repelling": lambda x, y: [3 * x - 2, 3 * y - 2],
    "drift": lambda x, y: [x + 1e-10, y],
}
EVALUATE = {
    is_map: choice((lambda x, f=f: jnp.stack(f(*x)) for f in family.values()), jax.jacfwd)
    for is_map, family in ((False, SYSTEMS), (True, MAPS))
}
SOLVERS = {
    "Newton": jopt.NewtonRoot(),
    "Broyden": jopt.Broyden(),
    "Krylov": jopt.NewtonRoot(matrix_free=True),
    "Anderson": jopt.Anderson(),
    "iteration": jopt.FixedPointIteration(),
}


def each(*names):
    """Run a test for these solvers. Those that are no default take the slow target."""
    marks = {name: () if name in ("Newton", "Anderson") else pytest.mark.slow for name in names}
    return pytest.mark.parametrize("solver", [pytest.param(n, marks=m) for n, m in marks.items()])


@functools.partial(jax.jit, static_argnums=(0, 1))
def compiled(solver, is_map, x0, index, scale):
    def fun(x):
        return scale * EVALUATE[is_map](index, x)

    return (jopt.fixed_point if is_map else jopt.root)(fun, x0, solver=SOLVERS[solver])


def solve(solver, name, x0, scale=1, dtype=np.float64):
    index = list(MAPS if name in MAPS else SYSTEMS).index(name)
    return compiled(solver, name in MAPS, np.array(x0, dtype), index, dtype(scale))


def check(solution, answer, rtol=1e-6):
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, answer, rtol=rtol)


ANSWERS = [
    ("rosenbrock", [-1.2, 1], [1, 1]),
    ("badly scaled", [0, 1], [1.098159e-5, 9.106146]),
    ("singular", [4, 1], [4, 2]),
    ("singular", [0, 1], [4, 2]),
    ("arctan", [10, -20], [1, 1]),
    ("logarithm", [1, 0], [np.exp(-5), 1]),
    ("uneven", [1, 9], [2 ** (1 / 3), 2]),
]


@pytest.mark.slow
@each("Newton", "Broyden", "Krylov")
@pytest.mark.parametrize(("name", "x0", "answer"), ANSWERS, ids=[row[0] for row in ANSWERS])
def test_hard_roots_at_any_scale(solver, name, x0, answer):
    for scale in (1e-8, 1, 1e8):
        check(solve(solver, name, x0, scale), answer, rtol=1e-4)


@pytest.mark.slow
def test_float32():
    for name, x0, answer in [ANSWERS[0], *ANSWERS[2:]]:
        for scale in (1e-8, 1, 1e8):
            check(solve("Newton", name, x0, scale, np.float32), answer, rtol=1e-3)
    check(solve("Newton", "wild", [60, 55], dtype=np.float32), np.log([2, 3]), rtol=1e-3)


@each("Newton", "Broyden")
def test_a_singular_jacobian_is_survived(solver):
    check(solve(solver, "redundant", [0, 0]), [1, 1])
    solution = solve(solver, "level", [0, 0])
    check(solution.replace(x=abs(solution.x)), [2, 1])


@pytest.mark.slow
@each(*SOLVERS)
def test_every_solver_takes_a_monotone_root_of_either_sign(solver):
    for scale in (1e-8, 1, -1, 1e8):
        check(solve(solver, "monotone", [0, 0], scale), [1, 2])
    assert solve(solver, "monotone", [1, 2]).steps == 0
    broken = solve(solver, "monotone", [0, 0], np.nan)
    assert (broken.status, broken.steps) == (Status.NONFINITE, 0)


@each(*SOLVERS)
@pytest.mark.parametrize(
    ("name", "x0"),
    [("no root", [1, 0]), ("pole", [1 + 3e-16, 0]), ("pole", [2, 0]), ("fading", [0, 0])],
)
def test_what_has_no_root_never_succeeds(solver, name, x0):
    for scale in (1e-10, 1, 1e8):
        solution = solve(solver, name, x0, scale)
        assert not solution.success, (scale, solution)


@pytest.mark.slow
@each("Anderson", "iteration")
def test_fixed_points(solver):
    check(solve(solver, "cosine", [0, 0]), [0.7390851332] * 2)
    check(solve(solver, "slow", [0, 0]), [1, 1])
    check(solve(solver, "large", [0, 0]), [1.5e10, 1.5e10**0.5 * 7 / 6])
    assert not solve(solver, "drift", [0, 0]).success
    assert solve(solver, "repelling", [0, 0]).success == (solver != "iteration")


@pytest.mark.slow
def test_anderson_is_much_faster_than_plain_iteration():
    assert (
        solve("Anderson", "slow", [0, 0]).steps
        < 10
        < 1000
        < solve("iteration", "slow", [0, 0]).steps
    )


def chain(x, shift):
    return x["a"] - 2, x["b"][0] - x["a"], x["b"][1] + shift


@pytest.mark.parametrize("solver", ["Newton", "Broyden", "Anderson"])
@pytest.mark.slow
def test_pytree_unknowns(solver):
    solution = jopt.root(chain, {"a": 0.0, "b": np.zeros(2)}, 3.0, solver=SOLVERS[solver])
    assert solution.success
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(solution.x)), [2, 2, -3])


@pytest.mark.slow
def test_a_warm_start_reuses_the_jacobian():
    solve = functools.partial(jopt.root, chain, {"a": 0.0, "b": np.zeros(2)}, solver=jopt.Broyden())
    first = solve(3.0)
    same, moved = solve(3.0, warm_start=first), solve(4.0, warm_start=first)
    assert same.success and same.steps == 0 and not same.state.stale
    assert moved.success and moved.steps == 1


@pytest.mark.parametrize(("size", "sparsity"), [(50, None), (1500, None), (1500, False)])
@pytest.mark.slow
def test_a_boundary_value_problem(size, sparsity):
    """Bratu's equation u'' + exp(u) = 0, whose middle value is 0.14053921."""

    def fun(u):
        return jnp.diff(jnp.pad(u, 1), 2) * (size + 1) ** 2 + jnp.exp(u)

    solution = jopt.root(fun, np.zeros(size), sparsity=sparsity)
    assert solution.success, solution
    assert solution.x.max() == pytest.approx(0.14053921, abs=0.2 / size**2)


@pytest.mark.slow
def test_an_equilibrium_layer_in_float32_has_the_unrolled_gradient():
    rng = np.random.default_rng(0)
    W, inputs = (rng.standard_normal(s).astype("f") for s in ((32, 32), (20, 32)))

    def layer(z, gain):
        return jnp.tanh(gain * z @ W + inputs)

    def implicit(gain):
        solution = jopt.fixed_point(layer, np.zeros_like(inputs), gain)
        return solution.x.sum(), solution.success

    def unrolled(gain):
        return lax.fori_loop(0, 200, lambda _, z: layer(z, gain), jnp.zeros_like(inputs)).sum()

    gradient, success = jax.jit(jax.grad(implicit, has_aux=True))(np.float32(0.1))
    assert success
    assert gradient == pytest.approx(float(jax.grad(unrolled)(np.float32(0.1))), rel=1e-3)


def test_failed_instances_leave_a_shared_gradient_clean():
    def total(p):
        found = jax.vmap(lambda p: jopt.root(lambda x: x**2 - p, 1.0))(p)
        return jnp.sum(jnp.where(found.success, found.x, 0))

    value, gradient = jax.jit(jax.value_and_grad(total))(np.array([4.0, -1, 9]))
    np.testing.assert_allclose([value, *gradient], [5, 1 / 4, 0, 1 / 6])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jopt.root(jnp.sum, np.ones(2)), "1 equations for 2 unknowns"),
        (lambda: jopt.fixed_point(lambda x: x.T, np.ones((2, 3))), "structure and shapes"),
        (lambda: jopt.root(jnp.sin, 1.0, solver=jopt.Brent()), "solver=Brent"),
        (lambda: jopt.NewtonRoot(matrix_free="yes"), "matrix_free"),
        (lambda: jopt.Anderson(memory=0), "memory"),
        (lambda: jopt.FixedPointIteration(damping=0), "damping"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
