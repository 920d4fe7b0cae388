"""A `vmap` for small problems on a CPU, where each instance is one lane of the vector unit.

`jax.vmap` puts the batch on the first axis, so the innermost loop of each kernel runs over one
instance's few numbers. XLA then makes one kernel for each array of a solver's state, and repeats
in each the arithmetic that they share. This package rewrites a program so that the batch is the
last axis of every array (`rules`), and groups its operations into a few kernels with many outputs
(`kernels`). A solve that runs alone gets the same grouping for its scalars (`single`). All this
changes how a result is computed and not what it is, up to rounding.
"""
