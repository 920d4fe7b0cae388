"""Timing of jopt beside its peers, interleaved so that the machine's noise falls on all alike."""

import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# An entry that has been timed for this long sits out the remaining rounds.
PATIENCE_SECONDS = 5


class Entry(NamedTuple):
    """One contender. Names that start with "jopt" are this library's.

    Attributes:
        run: Takes the batch's inputs. Unless `native`, it is compiled with `jax.jit`.
        native: Whether it is plain Python or native code, which gets NumPy arrays.
        sample: For a slow native loop, how many instances to run; the time is scaled up.
    """

    name: str
    run: Callable
    native: bool = False
    sample: int | None = None


class Batch(NamedTuple):
    """A batch of problems.

    Attributes:
        inputs: Arrays whose first axis runs over the instances.
        solved: Takes an entry's output and the inputs, and returns one boolean per instance
            without trusting any solver's own status.
    """

    title: str
    inputs: tuple
    entries: list[Entry]
    solved: Callable[..., Any]


class Result(NamedTuple):
    name: str
    native: bool
    seconds: float
    compile_seconds: float
    share_solved: float


def measure(batch, rounds=7):
    """Compile and check every entry, then time them in turn for the given rounds."""
    size = len(batch.inputs[0])
    prepared = []
    for entry in batch.entries:
        count = min(entry.sample or size, size)
        arrays = [np.asarray(array)[:count] for array in batch.inputs]
        inputs = arrays if entry.native else jax.device_put(arrays)
        began = time.perf_counter()
        run = entry.run if entry.native else jax.jit(entry.run).lower(*inputs).compile()
        compile_seconds = time.perf_counter() - began
        share = float(np.mean(batch.solved(jax.device_get(run(*inputs)), *arrays)))
        prepared.append((entry, run, inputs, size / count, compile_seconds, share, []))
    for _ in range(rounds):
        for _, run, inputs, factor, _, _, times in prepared:
            if sum(times) / factor < PATIENCE_SECONDS:
                times.append(factor * seconds(run, inputs))
    return [
        Result(entry.name, entry.native, statistics.median(times), compile_seconds, share)
        for entry, _, _, _, compile_seconds, share, times in prepared
    ]


def seconds(run, inputs):
    """The time of one call; short calls are repeated for 20 ms and averaged."""
    began, calls = time.perf_counter(), 0
    while calls == 0 or time.perf_counter() - began < 0.02:
        jax.block_until_ready(run(*inputs))
        calls += 1
    return (time.perf_counter() - began) / calls


def detail(*cells):
    """Report on one problem, apart from the figures on standard output."""
    print(*cells, sep=" | ", file=sys.stderr, flush=True)


def markdown(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)


def table(title, results):
    """The results in Markdown, each time also as a multiple of the first entry's."""
    rows = [
        [
            r.name,
            f"{1e3 * r.seconds:.4g}",
            "" if r.native else f"{r.compile_seconds:.1f}",
            f"{r.share_solved:.1%}",
            f"{r.seconds / results[0].seconds:.2f}",
        ]
        for r in results
    ]
    return markdown([title, "median ms", "compile s", "solved", "time / jopt's"], rows)
