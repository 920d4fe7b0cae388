"""A solve as a native kernel, or with a progress line."""

import jax

from jopt.core.solution import Solution
from jopt.driver import loop, progress
from jopt.native import kernel


def run(task: loop.Task) -> Solution:
    """`loop.run`. A progress line sums up the whole batch, so with one the batch stays whole."""
    if task.progress:
        return progress.run(task)
    name = type(task.solver).__name__
    if not task.solver._sequential:
        return kernel(loop.run, name=name)(task)
    traced_once = jax.jit(lambda task: loop.run(task))
    return kernel(traced_once, traced_once, name=name)(task)
