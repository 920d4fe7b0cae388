"""Seeded random programs for the compiler.

Floats stay small multiples of a quarter, NaN or infinite, so every sum is exact in any order and
XLA's result is the only right one. Inexact operations are in `test_operations.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jopt.native import kernel

DTYPES = [*map(np.dtype, "dddffiibhBHI?"), np.dtype(np.int64), np.dtype(np.uint64)]
EXTENTS = [0, 1, 1, 2, 2, 3, 3, 3, 4, 5, 5, 8, 8, 9, 15, 17, 31, 37]
MODES = ["clip", "fill"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def data(rng, shape, dtype):
    if dtype.kind == "f":
        special = rng.choice([np.nan, np.inf, -np.inf], shape)
        return np.where(rng.random(shape) < 0.02, special, rng.integers(-24, 25, shape) / 4).astype(
            dtype
        )
    if dtype.kind == "b":
        return np.asarray(rng.random(shape) < 0.5)
    extreme = rng.choice(np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype), shape)
    return np.where(rng.random(shape) < 0.05, extreme, rng.integers(-3, 12, shape).astype(dtype))


def tame(x):
    """Back to small multiples of a quarter."""
    if x.dtype.kind != "f":
        return x
    return jnp.where(jnp.isinf(x), x, jnp.floor(jnp.clip(x, -8, 8) * 4) / 4)


class Writer:
    """Applies random operations to a growing pool of arrays, while JAX traces it."""

    def __init__(self, seed, pool, depth=0):
        self.rng, self.pool, self.depth = np.random.default_rng(seed), list(pool), depth

    def pick(self, *options):
        return pick(self.rng, options)

    def any(self):
        return pick(self.rng, self.pool[-4:] if self.rng.random() < 0.6 else self.pool)

    def filled(self):
        """An array with an axis and an entry."""
        x = self.any()
        return x if x.ndim and x.size else self.like((self.pick(2, 3, 5, 9),), x.dtype)

    def like(self, shape, dtype):
        same = [x for x in self.pool if x.shape == shape]
        x = pick(self.rng, same) if same and self.rng.random() < 0.8 else self.any()
        if x.size == 0 or self.rng.random() < 0.05:
            return jnp.asarray(data(self.rng, shape, np.dtype(dtype)))
        x = x if x.shape == shape else jnp.resize(x, shape)
        return tame(x.astype(dtype)) if x.dtype != dtype else x

    def grow(self, steps):
        simple = [getattr(self, name) for name in dir(self) if name.startswith("op_")]
        simple += [self.op_binary] * 3
        nested = [self.loop, self.loop, self.branch, self.scan, self.mapped]
        for _ in range(steps):
            is_nested = self.depth < 3 and self.rng.random() < 0.18
            results = pick(self.rng, nested if is_nested else simple)()
            self.pool += [x for x in jax.tree.leaves(results) if x.size <= 1000 and x.ndim <= 4]
        return self

    def op_binary(self):
        x = self.any()
        y = self.like(self.pick(x.shape, x.shape, (), x.shape[1:]), x.dtype)
        options = [jnp.add, jnp.multiply, jnp.maximum, jnp.minimum, jnp.less, jnp.equal]
        options += [jnp.greater_equal, jnp.not_equal]
        if x.dtype.kind != "b":
            options += [jnp.subtract, jnp.add]
        if x.dtype.kind in "iu":
            y = jnp.broadcast_to(y, x.shape)
            options += [lax.div, lax.rem, lax.bitwise_xor, lax.bitwise_and, lax.shift_left]
            options += [lax.shift_right_logical, lax.shift_right_arithmetic, lax.bitwise_or]
        return tame(pick(self.rng, options)(x, y))

    def op_unary(self):
        x = self.any()
        if x.dtype.kind == "f":
            return self.pick(jnp.abs, jnp.negative, jnp.sign, jnp.ceil, jnp.round, jnp.isfinite)(x)
        return jnp.invert(x) if x.dtype.kind == "b" else self.pick(jnp.invert, jnp.abs, lax.clz)(x)

    def op_select(self):
        x = self.any()
        return jnp.where(self.like(self.pick((), x.shape), bool), x, self.like(x.shape, x.dtype))

    def op_convert(self):
        return tame(self.any().astype(pick(self.rng, DTYPES)))

    def op_rearrange(self):
        x = self.filled()
        axis = int(self.rng.integers(x.ndim))
        return self.pick(
            lambda: jnp.transpose(x, self.rng.permutation(x.ndim)),
            lambda: jnp.flip(x, axis),
            lambda: x.reshape(self.rng.permutation(x.shape)),
            lambda: x.ravel(),
            lambda: jnp.repeat(x, 2, axis),
            lambda: jnp.tile(x, 2),
            lambda: jnp.broadcast_to(x, (pick(self.rng, EXTENTS), *x.shape)),
            lambda: jnp.array_split(x, 2, axis),
            lambda: jnp.unstack(x, axis=axis)[:2],
            lambda: lax.broadcasted_iota(np.int32, x.shape, axis),
        )()

    def op_slice(self):
        x = self.any()
        ends = [sorted(self.rng.integers(n + 1, size=2)) for n in x.shape]
        ends = [self.pick(e, (0, n), (0, n)) for e, n in zip(ends, x.shape, strict=True)]
        return x[tuple(slice(a, b, self.pick(1, 1, 2)) for a, b in ends)]

    def op_join(self):
        x = self.filled()
        parts = [x, self.like(x.shape, x.dtype), self.like(x.shape, x.dtype)][: self.pick(2, 3)]
        return self.pick(jnp.concatenate, jnp.stack)(parts, int(self.rng.integers(x.ndim)))

    def op_pad(self):
        x = self.filled()
        config = [
            (self.pick(-1, 0, 0, 2), self.pick(0, 1, -(n > 1)), self.pick(0, 0, 1)) for n in x.shape
        ]
        return lax.pad(x, self.like((), x.dtype), config)

    def op_window(self):
        x = self.filled()
        shape = tuple(self.pick(n, 1, int(self.rng.integers(n + 1))) for n in x.shape)
        dtype = self.pick(np.int32, np.int64, np.uint8)
        starts = [self.like((), dtype) for _ in shape]
        if self.rng.random() < 0.5:
            return lax.dynamic_slice(x, starts, shape)
        return lax.dynamic_update_slice(x, self.like(shape, x.dtype), starts)

    def op_gather(self):
        x, mode = self.filled(), pick(self.rng, MODES)
        axis = int(self.rng.integers(x.ndim))
        index = self.like(self.pick((), (3,), (2, 2), (0,), (9,)), np.int32)
        return self.pick(
            lambda: jnp.take(x, index, axis, mode=mode, fill_value=x.dtype.type(1).item()),
            lambda: x.at[(index,) * min(x.ndim, 2)].get(mode="clip"),
            lambda: jnp.take_along_axis(x, self.like(x.shape, np.int32), axis, mode="clip"),
        )()

    def op_scatter(self):
        x, mode = self.filled(), pick(self.rng, MODES)
        combine = self.pick("set", "add", "max", "min") if x.dtype.kind != "b" else "set"
        shape = () if combine == "set" else self.pick((), (3,), (9,))
        index = (slice(None),) * int(self.rng.integers(x.ndim)) + (self.like(shape, np.int32),)
        value = self.like(jax.eval_shape(lambda: x[index]).shape, x.dtype)
        return tame(getattr(x.at[index], combine)(value, mode=mode))

    def op_reduce(self):
        x = self.any()
        axes = tuple(axis for axis in range(x.ndim) if self.rng.random() < 0.6)
        if x.size == 0 or x.ndim == 0:
            return tame(jnp.sum(x, axes))
        return self.pick(
            lambda: tame(jnp.sum(x, axes)),
            lambda: tame(jnp.sum(x * self.like(x.shape, x.dtype), axes)),
            lambda: self.pick(jnp.max, jnp.min, jnp.any, jnp.all)(x, axes),
            lambda: jnp.max(jnp.abs(x), axes),
            lambda: jnp.prod(x.astype(np.int32), axes),
            lambda: self.pick(jnp.argmax, jnp.argmin)(x, int(self.rng.integers(x.ndim))),
        )()

    def op_dot(self):
        x = self.filled()
        x = tame(x.astype(self.pick(np.float64, np.float32, np.int32)))
        n, m = x.shape[-1], pick(self.rng, EXTENTS)
        if self.rng.random() < 0.3:
            x = self.like((m, n), x.dtype)
            return tame(self.pick(x @ x.T, x.T @ x))
        y = self.like(self.pick((n,), (n, m), (*x.shape[:-2], n, m)), x.dtype)
        return tame(self.pick(lambda: x @ y, lambda: y.T @ x.T if x.ndim < 3 else x @ y)())

    def op_convolve(self):
        groups, taps = self.pick((1, 1), (2, 1), (1, 2)), self.pick((3,), (1,), (2, 2))
        x = self.like((2, 2, *[5] * len(taps)), np.float64)
        weights = self.like((self.pick(2, 4), 2 // groups[0], *taps), np.float64)
        strides, *dilations = ([self.pick(1, 1, 2) for _ in taps] for _ in range(3))
        padding = [(self.pick(0, 2), self.pick(0, 1)) for _ in taps]
        x, weights = (
            jnp.nan_to_num(x, posinf=1, neginf=1),
            jnp.nan_to_num(weights, posinf=1, neginf=1),
        )
        return tame(
            lax.conv_general_dilated(x, weights, strides, padding, *dilations, None, *groups)
        )

    def op_bitcast(self):
        x = self.like(self.pick((), (3,)), np.int64)
        parts = lax.bitcast_convert_type(x, self.pick(np.uint8, np.int32))
        return parts, lax.bitcast_convert_type(parts[..., ::-1], np.uint64)

    def op_order(self):
        x = self.filled()
        axis = int(self.rng.integers(x.ndim))
        number = x.astype(np.int32) if x.dtype.kind == "b" else x
        return self.pick(
            lambda: jnp.sort(x, axis),
            lambda: jnp.argsort(x, axis, descending=self.pick(True, False)),
            lambda: lax.sort((x, self.like(x.shape, np.float32)), axis, num_keys=2),
            lambda: lax.top_k(x.astype(np.int32), (x.shape[-1] + 1) // 2),
            lambda: tame(lax.cumsum(number, axis, self.pick(True, False))),
            lambda: lax.cummax(number, axis),
        )()

    def body(self, model):
        """A random function of some arrays, whose results have the types of `model`."""
        seed, steps, outer = self.rng.integers(2**31), self.rng.integers(1, 6), list(self.pool)

        def function(*args):
            inner = Writer(seed, [*outer[-3:], *outer[:2], *args], self.depth + 1).grow(steps)
            return [inner.like(x.shape, x.dtype) for x in model]

        return function

    def loop(self):
        state = [self.any() for _ in range(self.pick(1, 2, 3))]
        stop = self.pick(3, self.like((), np.int32) % 5, self.like((), np.int32) % 23)
        function, inner = self.body(state), self.pick(None, self.body(state))

        def step(carry):
            count, state = carry
            if inner:  # As the driver's rounds: a loop that goes on from the outer loop's carry.
                advance = lambda c: (c[0] + 1, inner(c[0], *c[1]))  # noqa: E731
                count, state = lax.while_loop(lambda c: c[0] % 7 < stop % 6, advance, carry)
            return count + 1, function(count, *state)

        count, state = lax.while_loop(lambda c: c[0] < stop, step, (jnp.int32(0), state))
        return self.pick(state, [count, *state])

    def branch(self):
        state = [self.any() for _ in range(self.pick(1, 2))]
        sides = [self.pick(self.body(state), lambda *x: list(x)) for _ in range(self.pick(2, 2, 3))]
        if len(sides) == 2:
            return lax.cond(self.like((), bool), *sides, *state)
        return lax.switch(self.like((), np.int32), sides, *state)

    def scan(self):
        state, rows = self.any(), self.any()
        function = self.body([state, self.any()])
        rows = rows if rows.ndim else None
        step = lambda c, row: tuple(function(c) if row is None else function(c, row))  # noqa: E731
        return lax.scan(step, state, rows, 3 if rows is None else None, self.pick(True, False))

    def mapped(self):
        rows = self.filled()
        return jax.vmap(self.pick(kernel, lambda f: f)(self.body([self.any()])))(rows)


def case(seed, size=37):
    """A random function, a batch of its arguments, and the axes of the batch."""
    rng = np.random.default_rng(seed)
    args, axes = [], []
    for k in range(5):
        shape = tuple(pick(rng, EXTENTS[k < 3 :]) for _ in range(pick(rng, [0, 1, 1, 2, 2, 3])))
        shape = shape if np.prod(shape) <= 400 else shape[:2]
        axes.append(0 if k == 0 or rng.random() < 0.6 else None)
        args.append(data(rng, shape if axes[-1] is None else (size, *shape), pick(rng, DTYPES)))

    def function(*args):
        pool = Writer(seed, map(jnp.asarray, args)).grow(12).pool
        return pool[-3:] + pool[5::3]

    return function, args, tuple(axes)
