"""HiGHS, PIQP and qpax on a `Program`. Their word is taken for infeasible and unbounded."""

import highspy
import jax
import numpy as np
import piqp
import qpax
import scipy.sparse as sparse
from program_checks import ACCURACY, Answer, violation

# qpax is dense and has no bounds, so each bound is a row: larger problems take it minutes.
QPAX_SIZE = 1000
SECONDS = 60.0


def with_highs(p):
    """Only LPs: its QP method reports wrong optima on several of these problems."""
    if p.P is not None:
        return None
    A, model = sparse.vstack([p.A_ub, p.A_eq], format="csc"), highspy.HighsLp()
    model.num_row_, model.num_col_ = A.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = p.q, p.lower, p.upper
    model.row_lower_ = np.append(np.full(p.b_ub.size, -np.inf), p.b_eq)
    model.row_upper_ = np.append(p.b_ub, p.b_eq)
    matrix = model.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = A.indptr, A.indices, A.data
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("time_limit", SECONDS)
    solver.passModel(model)
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus()).lower()
    return Answer(status, solver.getSolution().col_value)


def with_piqp(p):
    solver = piqp.SparseSolver()
    P = sparse.csc_matrix((p.q.size,) * 2) if p.P is None else p.P
    solver.setup(P, p.q, p.A_eq, p.b_eq, p.A_ub, h_u=p.b_ub, x_l=p.lower, x_u=p.upper)
    words = {
        piqp.PIQP_SOLVED: "optimal",
        piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible",
        piqp.PIQP_DUAL_INFEASIBLE: "unbounded",
    }
    return Answer(words.get(solver.solve(), "gave up"), solver.result.x.copy())


def with_qpax(backend):
    solve = jax.jit(lambda *d: qpax.solve_qp(*d, backend=backend, solver_tol=1e-7, max_iter=200))

    def run(p):
        n = p.q.size
        if n + p.b_ub.size + p.b_eq.size > QPAX_SIZE:
            return None
        G = np.vstack([p.A_ub.toarray(), -np.eye(n), np.eye(n)])
        h = np.concatenate([p.b_ub, -p.lower, p.upper])
        P = np.zeros((n, n)) if p.P is None else p.P.toarray()
        x = np.asarray(solve(P, p.q, p.A_eq.toarray(), p.b_eq, G[h < np.inf], h[h < np.inf])[0])
        # Its flag is often false at a good point, so every feasible point goes to the check.
        return Answer("optimal" if violation(p, x) <= ACCURACY else "gave up", x)

    return run


PEERS = {
    "HiGHS": with_highs,
    "PIQP": with_piqp,
    "qpax explicit": with_qpax("e"),
    "qpax implicit": with_qpax("i"),
}
