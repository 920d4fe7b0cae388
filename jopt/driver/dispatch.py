"""A solve as a native kernel, or with a progress line."""

from jopt.core.solution import Solution
from jopt.driver import loop, progress
from jopt.native import kernel


def run(task: loop.Task) -> Solution:
    """`loop.run`. A progress line sums up the whole batch, so with one the batch stays whole."""
    if task.progress:
        return progress.run(task)
    return kernel(loop.run, name=type(task.solver).__name__)(task)
