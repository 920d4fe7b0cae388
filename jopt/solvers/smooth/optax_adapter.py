"""Any optax optimizer as a solver."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core import control
from jopt.core.record import PyTree, Record, UserInput, foreign
from jopt.core.solution import Solution
from jopt.core.status import Status
from jopt.driver.protocol import Solver
from jopt.linalg.arithmetic import cast_like, same_shapes
from jopt.problems.smooth.minimization import Minimization
from jopt.solvers.options import call_as_traced
from jopt.solvers.smooth.gradient_state import GradientState
from jopt.tracing import Lifted, VectorFunction, lift

# An optimizer may stand still on purpose, to warm up or to accumulate gradients, but not this long.
_PATIENCE = 100


class OptaxState(GradientState):
    """The state of `Optax`.

    Attributes:
        optimizer_state: The optimizer's own state, in the structure of the user's `x`.
    """

    optimizer_state: PyTree


class Optax(Solver[Minimization, OptaxState]):
    """Run an optax optimizer: `x ← x + updates`, until the scaled gradient is below `tol`.

    The optimizer sees the pytree that was passed as `x0`, so masks and labels work. It is given
    `value`, `grad` and `value_fn`, as `optax.lbfgs` and the line searches need. Its learning rate
    may be traced. Adam and its kin seldom reach the default `tol` unless that rate decays.

    Attributes:
        optimizer: An `optax.GradientTransformation`.

    Examples:
        >>> import optax
        >>> solver = jopt.Optax(optax.sgd(0.1, momentum=0.5))
        >>> sol = jopt.minimize(lambda x: (x["w"] - 3) ** 2, {"w": 0.0}, solver=solver)
        >>> round(float(sol.x["w"]), 4)
        3.0
    """

    problem_types: ClassVar = (Minimization,)

    optimizer: UserInput = foreign(kw_only=False)

    def __post_init__(self) -> None:
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                "The optimizer of Optax must be an optax optimizer such as optax.adam(1e-2), with "
                f"its learning rate; it is {self.optimizer!r}."
            )

    def init(self, problem: Minimization, x0: Array) -> OptaxState:
        value, gradient = problem.value_and_gradient(x0)
        inner = self.optimizer.init(problem.layout.unflatten(x0))
        return OptaxState.start(problem, x0, value, gradient, optimizer_state=inner)

    def update(self, problem: Minimization, state: OptaxState) -> OptaxState:
        x, inner = self.optimizer.update(
            problem.fun, state.x, state.value, state.gradient, state.optimizer_state
        )
        # The value of a method with momentum may rise for long, so only standing still is idle.
        state = state.replace(idle=jnp.where(jnp.all(x == state.x), state.idle, 0))
        moved = state.accept(problem, x, *problem.value_and_gradient(x))
        waiting = (moved.status == Status.STALLED) & (moved.idle < _PATIENCE)
        status = jnp.where(waiting, state.status, moved.status)
        return moved.replace(optimizer_state=inner, status=status)

    def resume(self, problem: Minimization, earlier: Solution) -> OptaxState:
        state = self.init(problem, earlier.x).with_scale_of(problem, earlier.state)
        inner = getattr(earlier.state, "optimizer_state", None)
        fits = same_shapes(inner, state.optimizer_state)
        return state.replace(optimizer_state=inner) if fits else state

    def default_max_steps(self, problem: Minimization) -> int:
        return 10_000

    def trace_options(self, problem: Minimization) -> Self:
        return self.replace(optimizer=_trace_optimizer(self.optimizer, problem))


class _Traced(Record):
    """An optimizer whose captured numbers are leaves; `update` takes flat vectors."""

    lifted_init: Lifted
    lifted_update: Lifted

    def init(self, *arguments: PyTree) -> PyTree:
        return call_as_traced(self.lifted_init, *arguments)

    def update(self, *arguments: PyTree) -> PyTree:
        return call_as_traced(self.lifted_update, *arguments)


def _trace_optimizer(optimizer: UserInput, problem: Minimization) -> _Traced:
    import optax  # It takes a second to import, which other solvers should not pay.

    layout = problem.layout
    optimizer = optax.with_extra_args_support(optimizer)

    def settled(tree: PyTree) -> PyTree:
        """The tree with the types that it has in a loop's carry."""
        arrays = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)
        return jax.tree.map(lambda leaf: control.vary(leaf, layout.mesh_axes), arrays)

    def init(params: PyTree) -> PyTree:
        return settled(optimizer.init(params))

    def update(
        fun: VectorFunction, x: Array, value: Array, gradient: Array, state: PyTree
    ) -> tuple[Array, PyTree]:
        params, grad = layout.unflatten(x), layout.unflatten(gradient)
        extra = {"value": value, "grad": grad, "value_fn": lambda p: fun(layout.flatten(p))[0]}
        updates, following = optimizer.update(grad, state, params, **extra)
        return x + layout.flatten(updates), settled(cast_like(following, state))

    def arguments(fun: VectorFunction, params: PyTree) -> tuple[PyTree, ...]:
        x = layout.flatten(params)
        return fun, x, x[0], x, init(params)

    abstract = jax.eval_shape(arguments, problem.fun, layout.abstract())
    return _Traced(
        lift(init, (layout.abstract(),), (), "optimizer.init"),
        lift(update, abstract, (), "optimizer.update"),
    )
