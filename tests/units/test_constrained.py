"""Constrained problems whose answers hold amounts many decades apart."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jopt

ATOMS = np.array([[1, 1, 1, 0], [0, 1, 2, 2]], np.float32)
TOTALS = np.array([1, 1.5], np.float32)
solvers = pytest.mark.parametrize(
    "solver",
    [
        None,
        pytest.param(jopt.SQP(hessian="bfgs"), marks=pytest.mark.slow),
        pytest.param(jopt.AugmentedLagrangian(), marks=pytest.mark.slow),
    ],
    ids=["default", "bfgs", "AugmentedLagrangian"],
)


@functools.partial(jax.jit, static_argnums=0)
def equilibrium(solver, energies, total):
    return jopt.minimize(
        lambda n: jnp.sum(n * (energies + jnp.log(n / jnp.sum(n)))),
        jnp.full(4, total / 4),
        eq=lambda n: ATOMS @ n - total * TOTALS,
        bounds=(0, None),
        solver=solver,
    )


def by_element_potentials(energies):
    """The amounts for a total of 1, from the law of mass action."""

    def amounts(z):
        return np.exp(z[2] + z[:2] @ ATOMS - energies)

    def balance(z):
        return [*np.log(ATOMS @ amounts(z) / TOTALS), np.log(amounts(z).sum()) - z[2]]

    return amounts(scipy.optimize.fsolve(balance, [-5, -4, 0], xtol=1e-10))


@solvers
def test_chemical_equilibrium(solver):
    energies = np.array([0, -8, -12, 3], np.float32)
    for total in np.float32([1e-6, 1e-8, 1, 1e4]):
        solution = equilibrium(solver, energies, total)
        assert solution.success, (total, solution.message)
        np.testing.assert_allclose(solution.x / total, [8.412e-3, 0.4832, 0.5084, 1.849e-5], 0.01)


@solvers
def test_a_rarer_species_is_right_or_the_solve_fails(solver):
    for energy in (6, 9, 12):
        energies = np.array([0, -8, -12, energy], np.float32)
        solution = equilibrium(solver, energies, np.float32(1e-6))
        assert solution.success or solver is not None, (energy, solution.message)
        if solution.success:
            np.testing.assert_allclose(solution.x / 1e-6, by_element_potentials(energies), 0.05)
