"""Seeded models of the classic kinds, large enough that cuts and branching rules matter."""

import itertools

import numpy as np

from tests.solvers.programs.pivoting.padded import program


def lot_sizing(rng, items=3, periods=8, backlog=True):
    """Setups, then production, stock and backlog, for items that share a machine."""
    size = items * periods
    demand = rng.integers(0, 130, size) * (rng.random(size) < 0.8)
    eye, capacity = np.eye(size), np.round(1.5 * demand.sum() / periods)
    change = np.kron(np.eye(items), np.eye(periods, k=-1) - np.eye(periods))
    balance = np.hstack([0 * eye, eye, change, -change])
    setups = np.hstack([-capacity * eye, eye, 0 * eye, 0 * eye])
    machine = np.kron([0, 1, 0, 0], np.tile(np.eye(periods), items))
    prices = 100 * rng.integers(1, 6, items), np.zeros(items), [2] * items, [8] * items
    late = np.where(np.arange(size) % periods < periods - 1, np.inf if backlog else 0, 0)
    return program(
        np.repeat(np.concatenate(prices), periods),
        np.vstack([setups, machine]),
        np.r_[np.zeros(size), np.full(periods, capacity)],
        balance,
        demand,
        upper=np.r_[np.ones(size), np.full(2 * size, np.inf), late],
        integer=np.arange(4 * size) < size,
    )


def network_design(rng, nodes=14, arcs=45):
    """A switch with a fixed charge for each arc, and then its flow from the one source."""
    ring = np.arange(nodes)
    tails = np.r_[ring, rng.integers(0, nodes, arcs - nodes)]
    heads = (tails + np.r_[np.ones(nodes, int), rng.integers(1, nodes, arcs - nodes)]) % nodes
    incidence = 1.0 * (ring[:, None] == heads) - (ring[:, None] == tails)
    demand = rng.integers(0, 20, nodes - 1)
    capacities = demand.sum() * np.r_[np.ones(nodes), rng.uniform(0.1, 1, arcs - nodes)]
    return program(
        np.r_[rng.uniform(20, 100, arcs), rng.uniform(0.2, 2, arcs)],
        np.hstack([-np.diag(np.ceil(capacities)), np.eye(arcs)]),
        np.zeros(arcs),
        np.hstack([0 * incidence, incidence])[1:],
        demand,
        upper=np.repeat([1, np.inf], arcs),
        integer=np.arange(2 * arcs) < arcs,
    )


def set_cover(rng, elements=45, sets=80):
    covers = (rng.random((elements, sets)) < 0.08) | np.eye(elements, sets, dtype=bool)
    return program(rng.integers(3, 9, sets), -1.0 * covers, -np.ones(elements), upper=1, integer=1)


def generalized_assignment(rng, agents=4, jobs=20):
    loads = rng.integers(5, 26, (agents, jobs))
    rows = np.kron(np.eye(agents), np.ones(jobs)) * loads.ravel(), 0.8 * loads.sum(1) // agents
    once = np.tile(np.eye(jobs), agents), np.ones(jobs)
    return program(rng.integers(10, 51, loads.size), *rows, *once, upper=1, integer=True)


def sequencing(rng, jobs=7):
    """Start times on one machine, and for each pair a binary with a big M that orders it."""
    lengths, big = rng.integers(1, 20, jobs), 1000
    first, second = np.array(list(itertools.combinations(range(jobs), 2))).T
    order = np.hstack([np.eye(jobs)[first] - np.eye(jobs)[second], big * np.eye(first.size)])
    return program(
        np.r_[rng.uniform(1, 5, jobs), np.zeros(first.size)],
        np.vstack([order, -order]),
        np.r_[big - lengths[first], -lengths[second]],
        lower=np.r_[rng.integers(0, 30, jobs), np.zeros(first.size)],
        upper=np.r_[np.full(jobs, 200), np.ones(first.size)],
        integer=np.arange(jobs + first.size) >= jobs,
    )


def general_integers(rng, rows=14, columns=24):
    """Decimal coefficients of both signs, and integers without an upper bound."""
    A = rng.integers(-40, 100, (rows, columns)) / 10 * (rng.random((rows, columns)) < 0.4)
    A[0] = rng.integers(5, 50, columns) / 10
    b = A @ rng.integers(0, 6, columns)
    given = A[:-2], b[:-2] + rng.uniform(0, 9, rows - 2), A[-2:], b[-2:]
    return program(-rng.uniform(1, 9, columns), *given, integer=np.arange(columns) % 3 > 0)
