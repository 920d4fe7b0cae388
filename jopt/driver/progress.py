"""A live progress line for one solve or a batch."""

import sys
import threading
import time

import numpy as np
from jax import Array

from jopt.core import summary
from jopt.core.solution import Solution
from jopt.driver import loop
from jopt.driver.host import call_with_batch

# Redrawing more often than this costs time and cannot be read.
_INTERVAL_SECONDS = 0.1


def run(task: loop.Task) -> Solution:
    """`loop.run`, reporting each pass to standard error."""
    line = _Line(type(task.solver).__name__)

    def show(carry: loop.Carry) -> None:
        state = carry.state
        call_with_batch(
            line.show, loop.running(task, carry), state.steps, state.value, state.optimality
        )

    solution = loop.run(task, show)
    call_with_batch(line.close, solution.status, solution.optimality, solution.tol, solution.steps)
    return solution


class _Line:
    """Opens at the first report of a run and closes at its last, so a program can run again."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._lock = threading.Lock()
        self._display: _PlainDisplay | None = None
        self._drawn = 0.0

    def show(self, *report: Array) -> None:
        if self._display is not None and time.monotonic() - self._drawn < _INTERVAL_SECONDS:
            return
        running, steps, value, optimality = map(np.asarray, report)
        if running.ndim == 0:
            text = f"step {steps}, value {value:.8g}, optimality {optimality:.2g}"
        else:
            worst = optimality.max(where=running, initial=0)
            done = f"{np.sum(~running)}/{running.size} done"
            text = f"step {steps.max()}, {done}, worst optimality {worst:.2g}"
        self._draw(text, last=False)

    def close(self, *outcome: Array) -> None:
        self._draw(summary.message(*outcome).partition(". ")[0], last=True)

    def _draw(self, text: str, last: bool) -> None:
        with self._lock:
            if self._display is None:
                self._display = _open_display()
            self._display.set_description_str(f"{self._name}: {text}")
            self._drawn = time.monotonic()
            if last:
                self._display.close()
                self._display = None


def _open_display() -> "_PlainDisplay":
    try:
        from tqdm.auto import tqdm
    except ImportError:
        return _PlainDisplay()
    return tqdm(bar_format="{desc} [{elapsed}]")


class _PlainDisplay:
    """The two methods of tqdm that the line uses."""

    def __init__(self) -> None:
        self._width = 0

    def set_description_str(self, text: str) -> None:
        self._width = max(self._width, len(text))
        print(f"\r{text:<{self._width}}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        print(file=sys.stderr, flush=True)
