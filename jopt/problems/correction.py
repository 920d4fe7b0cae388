"""The step that Newton's method would still take on a square system, for `accuracy` to judge."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jopt.core import control
from jopt.core.status import Status
from jopt.linalg import scaling, sparse
from jopt.linalg.arithmetic import divide, eps, finite_part, irregular, max_norm
from jopt.linalg.cg import Product, cg
from jopt.linalg.inverse import Inverse, diagonal, invert, matrix_of
from jopt.linalg.minimal_residual import minimal_residual
from jopt.linalg.normal import factor_normal
from jopt.linalg.sparse import SparseMatrix, entrywise
from jopt.linalg.square import solve_square
from jopt.problems.accuracy import Correction, default_tol, resolution

Linearization: TypeAlias = Callable[[Array], Product]
"""From a point to the product with the Jacobian there."""

# Forming the Jacobian takes the memory of one evaluation for each unknown.
DENSE_LIMIT = 32
# The rounding of a residual, in units of its largest terms.
_ULPS = 16
# A Krylov method leaves this share of the residual. It takes at most these steps for each unknown
# of a small system, and in a large one a share of the solver's own.
_FORCING, _SWEEPS, _SMALL, _SHARE, _LEAST_STEPS = 1e-4, 2, 256, 4, 10
# A large minimization stops with its residual mostly along the weakest directions, so this share
# already gives the step's size. That is one digit, where the solver's steps gained about eight.
_LARGE_FORCING, _LARGE_LEAST, _LARGE_SHARE = 0.1, 3, 16
# An unknown whose step is over this share of it may be nothing but noise.
_NEAR_ZERO = 1 / 64
# The relative error allowed an unknown that is small beside those it is coupled to: what float32's
# default tolerance allows any.
_COARSE = default_tol(jnp.float32) ** 0.5
# Multiples of the step at which rounding noise is looked for: 1, 4, 16 and so on.
_RUNGS = 12
# Points from which the step of an ill-conditioned system is taken again.
_NEIGHBOURS = 2


class _Model(NamedTuple):
    """A linearized system at a point.

    Attributes:
        step: Newton's step.
        rows: Factors that equilibrate the Jacobian, with the inverses of `weights`.
        coupled: Which unknowns share an equation with another.
        unexplained: The equations in which the step leaves more than rounding.
        inverse: That of the Jacobian, if it was formed.
    """

    step: Array
    rows: Array
    weights: Array
    coupled: Array
    unexplained: Array
    concave: Array
    inverse: Inverse | None = None


def newton_correction(
    function: Callable[[Array], Array],
    x: Array,
    residual: Array,
    *,
    semidefinite: bool,
    free: Array | None = None,
    linearize: Linearization | None = None,
    units: Array | float = 1.0,
    steps: Array | int = 0,
    value: Array | float = 0.0,
    stalled: Array | bool = True,
    coupled: Array | None = None,
    dense_limit: int = DENSE_LIMIT,
    seed: Array | None = None,
    matrix: SparseMatrix | None = None,
) -> Correction:
    """The correction at a point of the system `function(x) = 0`.

    Args:
        function: The system.
        x: The point.
        residual: The function's value there.
        semidefinite: Whether the system is a gradient, whose Jacobian should be semidefinite.
        free: The unknowns and equations that count. The others get a step of zero.
        linearize: By default the function is differentiated.
        units: A guess of the unknowns' units, from which a matrix-free scaling starts.
        steps: The steps that the solver took, which bound the work of a Krylov method.
        value: For a gradient, the objective. A slope too slight to change it may be rounding.
        stalled: If not, noise is looked for only in the unknowns that may be zero.
        coupled: Which unknowns share an equation. With it, `units` must equilibrate a gradient's
            Jacobian, and save estimating both.
        dense_limit: The most unknowns for which the Jacobian is formed.
        seed: The sizes from which a dense Jacobian without symmetry is equilibrated, if not `|x|`.
        matrix: The Jacobian, if it is sparse and is to be factored.
    """
    x, residual = lax.stop_gradient((x, residual))
    linearize = linearize or (lambda x: jax.linearize(function, x)[1])

    def within(vector: Array) -> Array:
        return vector if free is None else jnp.where(free, vector, 0)

    def free_function(x: Array) -> Array:
        return within(function(x))

    def free_linearize(x: Array) -> Product:
        product = linearize(x)
        return lambda vector: within(finite_part(product(within(vector))))

    residual = within(finite_part(residual))
    product = free_linearize(x)
    if matrix is not None:
        kept = lax.stop_gradient(
            entrywise(lambda a, i, j: a * i * j, matrix, *[within(jnp.ones_like(x))] * 2)
        )
        sizes = jnp.ones_like(x) if seed is None else seed
        model = _by_factor(kept, residual) if semidefinite else _by_lu(kept, x, residual, sizes)
    elif x.size <= dense_limit:
        model = _by_matrix(product, free_linearize, x, residual, semidefinite, free, seed)
    elif coupled is not None:
        model = _by_cg(product, x, residual, 1 / jnp.asarray(units), coupled, steps)
    else:
        sizes = within(units * jnp.maximum(max_norm(x / units), resolution(x)) * jnp.ones_like(x))
        model = _by_products(product, x, residual, semidefinite, sizes, steps)
    model = model._replace(step=within(model.step))

    negligible = _negligible(model, within(x), residual)
    allowed = jnp.where(stalled, resolution(x), _NEAR_ZERO) * jnp.abs(x) + negligible
    doubtful = jnp.any(model.unexplained | (jnp.abs(model.step) > allowed))
    if model.inverse is not None:
        doubtful |= ~model.inverse.regular

    def look_closer(_: tuple[Array, Array]) -> tuple[Array, Array]:
        step, noise = _probe(free_function, product, x, residual, model)
        return step, jnp.maximum(negligible, _lost_in_noise(model, within(x), residual, noise))

    step, negligible = control.when(doubtful, look_closer, (model.step, negligible))
    if semidefinite:
        slight = jnp.abs(residual * x) <= 4 * eps(x) * jnp.abs(value)
        step = jnp.where((model.weights == 0) & slight & (x != 0), 0, step)
    return Correction(within(step), negligible, model.weights, model.concave)


def products_near(linearize: Linearization, x: Array) -> Callable[[Array], Product]:
    """From a count to the Jacobian at a point that rounding cannot tell from `x`.

    Beside a curved valley of solutions, the curvature along it is only as real as the distance
    from it. These points show that.
    """

    def measure(count: Array) -> Product:
        return linearize(x + 8 * eps(x) * count.astype(x.dtype) * irregular(x, count) * x)

    return measure


def _by_matrix(
    product: Product,
    linearize: Linearization,
    x: Array,
    residual: Array,
    semidefinite: bool,
    free: Array | None,
    seed: Array | None,
) -> _Model:
    identity = jnp.eye(x.size, dtype=bool)
    matrix = matrix_of(product, x, semidefinite)
    padded = matrix if free is None else jnp.where(identity & ~free, 1, matrix)
    inverse = invert(padded, semidefinite, x if seed is None else seed, products_near(linearize, x))
    acts = diagonal(matrix) != 0 if semidefinite else jnp.any(matrix != 0, axis=0)
    weights = jnp.where(acts, 1 / inverse.columns, 0)
    shared = (matrix != 0) & (jnp.sum(matrix != 0, axis=1) > 1)[:, None]
    step = -jnp.sum(inverse.matrix * residual, axis=1)
    left = jnp.abs(inverse.rows * (residual + jnp.sum(matrix * step, axis=1)))
    rounding = eps(x) ** (3 / 4) * max_norm(weights * jnp.maximum(jnp.abs(x), jnp.abs(step)))
    unexplained = ~inverse.regular & (left > jnp.where(jnp.any(matrix != 0, axis=1), rounding, 0))
    coupled = jnp.any(shared, axis=0)
    return _Model(step, inverse.rows, weights, coupled, unexplained, inverse.indefinite, inverse)


def _by_lu(matrix: SparseMatrix, x: Array, residual: Array, sizes: Array) -> _Model:
    lengths = abs(matrix) @ sizes
    rows = scaling.reciprocal(lengths, 1)
    step, solved = solve_square(entrywise(jnp.multiply, matrix, rows), -rows * residual)
    left, weights = jnp.abs(rows * (residual + matrix @ step)), scaling.reciprocal(sizes)
    rounding = eps(x) ** (3 / 4) * max_norm(weights * jnp.maximum(jnp.abs(x), jnp.abs(step)))
    unexplained = ~solved & (left > jnp.where(lengths > 0, rounding, 0))
    return _Model(step, rows, weights, _coupled(matrix), unexplained, jnp.asarray(False))


def _by_factor(hessian: SparseMatrix, residual: Array) -> _Model:
    weights = jnp.sqrt(jnp.abs(sparse.diagonal(hessian)))
    rows = scaling.reciprocal(weights)
    shift = jnp.where(rows > 0, _flat_shift(residual), jnp.ones_like(rows))
    factored = factor_normal(sparse.scale(hessian, rows, rows), shift, None, 4 * eps(residual))
    step = rows * jnp.where(factored.ok, factored.solve(-rows * residual), -rows * residual)
    unexplained = (rows == 0) & (residual != 0)
    return _Model(step, rows, weights, _coupled(hessian), unexplained, ~factored.ok)


def _coupled(matrix: SparseMatrix) -> Array:
    marks = sparse.pattern(matrix)
    return (sparse.row_sums(marks) > 1).astype(marks.dtype) @ marks > 0


def _flat_shift(x: Array) -> float:
    """Along a flat direction, this keeps the step that rounding causes within the resolution."""
    return _ULPS * eps(x) / resolution(x) / 4


def _by_products(
    product: Product,
    x: Array,
    residual: Array,
    semidefinite: bool,
    sizes: Array,
    steps: Array | int,
) -> _Model:
    if semidefinite:
        return _by_cg(product, x, residual, *scaling.symmetric_weights(product, sizes), steps)
    lengths, coupled = scaling.row_lengths(product, sizes)
    rows, max_steps = scaling.reciprocal(lengths), _krylov_steps(x, steps)
    size = max_norm(rows * residual)
    rhs = -divide(rows * residual, size)
    step = size * minimal_residual(lambda v: rows * product(sizes * v), rhs, _FORCING, max_steps)
    unexplained, concave = (rows == 0) & (residual != 0), jnp.asarray(False)
    return _Model(sizes * step, rows, scaling.reciprocal(sizes), coupled, unexplained, concave)


def _by_cg(
    product: Product, x: Array, residual: Array, weights: Array, coupled: Array, steps: Array | int
) -> _Model:
    rows = scaling.reciprocal(weights)
    shift = _flat_shift(x)
    rhs, tol, max_steps = -rows * residual, _FORCING, _krylov_steps(x, steps)
    if x.size > _SMALL:
        tol, max_steps = _LARGE_FORCING, _LARGE_LEAST + jnp.asarray(steps) // _LARGE_SHARE
    found = cg(lambda v: rows * product(rows * v) + shift * v, rhs, tol, max_steps)
    concave = found.status == Status.NONCONVEX
    step = jnp.where(concave & (jnp.abs(rhs) > jnp.abs(found.x)), rhs, found.x)
    return _Model(rows * step, rows, weights, coupled, (rows == 0) & (residual != 0), concave)


def _krylov_steps(x: Array, steps: Array | int) -> Array:
    return (_SWEEPS * x.size if x.size <= _SMALL else _LEAST_STEPS) + jnp.asarray(steps) // _SHARE


def _gain(model: _Model, residual: Array) -> Array:
    """How much the equilibrated system magnifies this residual."""
    step = max_norm(model.weights * finite_part(model.step))
    return divide(step, max_norm(model.rows * residual))


def _negligible(model: _Model, x: Array, residual: Array) -> Array:
    """Measure each unknown also beside the largest that it is coupled to, in equilibrated units.

    A solver gets those digits, and no more of an entry that is far smaller. It gets fewer where
    the system magnifies the rounding of the residual. In between, a small entry keeps `_COARSE`.
    """
    share = jnp.clip(_ULPS * eps(x) * _gain(model, residual), default_tol(x.dtype), resolution(x))
    size = finite_part(
        divide(jnp.where(model.coupled, max_norm(model.weights * x), 0), model.weights)
    )
    coarse = jnp.minimum(resolution(x) * size, (_COARSE - resolution(x)) * jnp.abs(x))
    return jnp.maximum(share * size, coarse)


def _lost_in_noise(model: _Model, x: Array, residual: Array, noise: Array) -> Array:
    """What is negligible beside constants inside the function, such as data, that dwarf `x`.

    Their noise excuses a step only where the system does not magnify it.
    """
    hidden = jnp.minimum(max_norm(model.rows * noise), 4 * max_norm(model.rows * residual)) / eps(x)
    dwarfs = hidden > 4 * _ULPS * max_norm(model.weights * x)
    counts = (noise > 0) & dwarfs & (_gain(model, residual) < 1 / resolution(x))
    return finite_part(divide(jnp.where(counts, default_tol(x.dtype) * hidden, 0), model.weights))


def _probe(
    function: Callable[[Array], Array], product: Product, x: Array, residual: Array, model: _Model
) -> tuple[Array, Array]:
    """The step and each equation's rounding noise, from the function's values close by.

    - An equation that the step cannot mend may still change sign close by, as at a cusp.
    - The solver may have stopped where rounding happens to cancel the residual of an
      ill-conditioned system. From other points, Newton's method must lead here too.
    - Between its kinks, a function is linear over short moves and not over long ones. With noise it
      is the other way round, so the noise is the worst miss before the function turns linear.
    """
    step, zero = finite_part(model.step), jnp.zeros_like(x)
    across = jnp.where(model.unexplained, -jnp.sign(residual) * resolution(x) / 2 * jnp.abs(x), 0)
    # The probes in order: across, the neighbours, two short moves, and the rungs.
    short = 1 + _NEIGHBOURS
    multiples = (
        [0] * short + [4 * eps(x) ** 0.5 * k for k in (1, 2)] + [4**k for k in range(_RUNGS)]
    )

    def visit(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        longest, last, worst, streak = carry
        aside = jnp.where(i == 0, across, eps(x) ** 0.5 / 16 * irregular(x, i) * x)
        move = jnp.where(i < short, (x + aside) - x, jnp.asarray(multiples, x.dtype)[i] * step)
        found, change = function(x + move), product(move)
        if model.inverse is not None:
            other = -jnp.sum(model.inverse.matrix * finite_part(found - change), axis=1)
            longer = (i > 0) & (i < short) & (jnp.abs(other) > jnp.abs(longest))
            longest = jnp.where(longer, other, longest)
        crosses = (i == 0) & model.unexplained & (jnp.sign(found) == -jnp.sign(residual))
        miss = found - residual - change
        smooth = (i == short + 1) & (jnp.abs(miss - last) <= jnp.abs(change) / 8)
        linear, climbing = jnp.abs(miss) <= jnp.abs(change) / 8, (i > short + 1) & (streak < 2)
        return (
            jnp.where(crosses, across, longest),
            miss,
            jnp.where(climbing & ~linear, jnp.maximum(worst, jnp.abs(miss)), worst),
            jnp.where(smooth, 2, jnp.where(climbing, jnp.where(linear, streak + 1, 0), streak)),
        )

    unknown = jnp.where(residual > 0, -jnp.inf, jnp.inf).astype(x.dtype)
    first: tuple[Array, ...] = jnp.where(model.unexplained, unknown, model.step), zero, zero, zero
    longest, _, worst, streak = control.fori_loop(0, len(multiples), visit, first)
    return longest, jnp.where(streak >= 2, finite_part(worst), 0)
