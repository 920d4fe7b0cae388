"""The record of a run, in arrays of a fixed length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jopt.core.solution import History
from jopt.driver.protocol import State


class Recording(NamedTuple):
    """What to record."""

    length: int
    iterates: bool


def begin(recording: Recording, state: State) -> History:
    """A record that holds the first state."""
    entry = History(state.value, state.optimality, state.x if recording.iterates else None)
    blank = jax.tree.map(lambda v: jnp.full((recording.length, *v.shape), jnp.nan, v.dtype), entry)
    return record(blank, state)


def record(history: History, state: State) -> History:
    """Write the state at its step; a rejected trial writes the same entry again."""
    entry = History(state.value, state.optimality, None if history.x is None else state.x)
    return jax.tree.map(
        lambda column, v: column.at[state.steps].set(v, mode="drop"), history, entry
    )


def without_padding(history: History, steps: Array) -> History:
    """The record with its last entry repeated, where `jax.debug_nans` would object to NaN."""
    rows = jnp.minimum(jnp.arange(len(history.value)), steps)
    return jax.tree.map(lambda column: column[rows], history)
