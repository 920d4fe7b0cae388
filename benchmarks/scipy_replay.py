"""Record the calls that the installed SciPy's own tests make, and replay them on `jopt.scipy`.

python benchmarks/scipy_replay.py [linprog milp minimize least_squares curve_fit root nnls ...]

Each distinct call is made again in both libraries. A program is distinct by its data, and is
replayed against HiGHS with the default method and options; `milp` keeps its time and node limits.
A function that JAX cannot trace is tried once more, with `jax.numpy` in the place of NumPy.
"""

import collections
import contextlib
import copy
import functools
import inspect
import io
import os
import sys
import types
import warnings
from pathlib import Path

import harness
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jopt
from jopt.tracing.lift import UntraceableError

TESTS = Path(scipy.optimize.__file__).with_name("tests")
FILES = {
    "linprog": ["linprog"],
    "milp": ["milp"],
    "minimize": ["optimize", "slsqp", "tnc", "cobyla", "cobyqa", "trustregion", "lbfgsb_hessinv"],
    "least_squares": ["least_squares"],
    "curve_fit": ["minpack"],
    "root": ["_root", "_spectral", "nonlin"],
    "nnls": ["nnls"],
    "lsq_linear": ["lsq_linear"],
}
FILES["minimize"] += ["minimize_constrained", "constraint_conversion"]
LARGEST_PROGRAM = 1000
PROGRAM_DATA = "c", "A_ub", "b_ub", "A_eq", "b_eq", "bounds", "integrality", "constraints"


def fingerprint(value, depth=0):
    """What tells one argument from another. A function counts by its code and what it holds."""
    if scipy.sparse.issparse(value):
        value = value.tocoo()
        return "sparse", value.shape, fingerprint([value.data, *value.coords])
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hash(value.tobytes())
    if isinstance(value, list | tuple):
        return tuple(fingerprint(item, depth) for item in value)
    if isinstance(value, dict):
        return tuple((key, fingerprint(item, depth)) for key, item in value.items())
    if hasattr(value, "__code__"):
        held = []
        for cell in (value.__closure__ or ()) if depth < 2 else ():
            with contextlib.suppress(ValueError):
                held.append(cell.cell_contents)
        return value.__code__, fingerprint(held, depth + 1)
    if hasattr(value, "lb"):
        return fingerprint(vars(value), depth)
    return repr(value) if np.isscalar(value) or value is None else type(value).__name__


def snapshot(value):
    """An argument as it is now: a test may go on to change it, or what a function closes over."""
    if not isinstance(value, types.FunctionType):
        return value if callable(value) else copy.copy(value)
    try:
        cells = tuple(types.CellType(cell.cell_contents) for cell in value.__closure__ or ())
    except ValueError:
        return value
    twin = types.FunctionType(value.__code__, value.__globals__, None, value.__defaults__, cells)
    twin.__kwdefaults__ = value.__kwdefaults__
    return twin


def record(name):
    """Run SciPy's tests, and keep each distinct call that they make, with the test's name."""
    original, calls = getattr(scipy.optimize, name), {}

    @functools.wraps(original)
    def recorder(*args, **kwargs):
        with contextlib.suppress(TypeError):
            given = dict(inspect.signature(original).bind(*args, **kwargs).arguments)
            given |= given.pop("kwargs", {}) if name == "curve_fit" else {}
            if name in ("linprog", "milp"):
                options = (given.get("options") or {}).items() if name == "milp" else ()
                given = {k: v for k, v in given.items() if k in PROGRAM_DATA and v is not None}
                given["options"] = {k: v for k, v in options if k in ("time_limit", "node_limit")}
            kept = {k: snapshot(v) for k, v in given.items()}
            test = (
                os.environ.get("PYTEST_CURRENT_TEST", "").partition("::")[2].removesuffix(" (call)")
            )
            calls.setdefault(fingerprint(given), (test, kept))
        return original(*args, **kwargs)

    files = [str(TESTS / f"test_{stem}.py") for stem in FILES[name]]
    options = ["-q", "--noconftest", "-p", "no:cacheprovider", "-c", os.devnull, "--tb=no"]
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()):
        for module in (scipy.optimize, sys.modules[original.__module__]):
            patch.setattr(module, name, recorder)
        pytest.main([*options, "--rootdir", str(TESTS), "-m", "not xslow", "-W", "ignore", *files])
    return list(calls.values())


def outcome(function, call):
    quiet = contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO())
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), quiet[0], quiet[1]:
        try:
            return function(**{k: v if callable(v) else copy.copy(v) for k, v in call.items()})
        except Exception as error:
            return error


@contextlib.contextmanager
def with_jax_numpy():
    """What a user would do about a function in NumPy: have SciPy's tests import `jax.numpy`."""
    modules = [m for m in list(sys.modules.values()) if str(TESTS) in str(vars(m).get("__file__"))]
    with pytest.MonkeyPatch.context() as patch:
        for module in modules:
            for name, value in list(vars(module).items()):
                if value is np:
                    patch.setattr(module, name, jnp)
                elif callable(value) and value is vars(np).get(name) and hasattr(jnp, name):
                    patch.setattr(module, name, getattr(jnp, name))
        yield


def marginals(result):
    blocks = result.ineqlin, result.eqlin, result.lower, result.upper
    return np.concatenate([block.marginals for block in blocks])


def has_unique_marginals(call, result):
    """Whether the gradients of the constraints that hold at HiGHS's point are independent."""
    n = result.x.size
    A_ub, A_eq = (
        scipy.sparse.csr_array(call[key]).toarray() if sides.size else np.zeros((0, n))
        for key, sides in (("A_ub", result.slack), ("A_eq", result.con))
    )
    held = [np.eye(n)[side.residual < 1e-7] for side in (result.lower, result.upper)]
    rows = np.vstack([A_eq, A_ub[result.slack < 1e-7], *held])
    return len(rows) <= n and (len(rows) == 0 or np.linalg.matrix_rank(rows) == len(rows))


def compare_programs(call, theirs, ours):
    if theirs.status == 4 and "unbounded or infeasible" in theirs.message and ours.status in (2, 3):
        return "agree: HiGHS says unbounded or infeasible, and jopt says which"
    if theirs.status != ours.status:
        return "differ in status"
    if theirs.status != 0:
        return "agree in a status without a solution"
    # HiGHS stops an integer search within this gap.
    gap = 1e-4 if np.any(call.get("integrality", 0)) else 1e-7
    if not -gap <= (ours.fun - theirs.fun) / max(1, abs(theirs.fun)) <= 1e-6:
        return "differ in value"
    if "ineqlin" not in theirs or not has_unique_marginals(call, theirs):
        return "agree in status and value"
    same = np.allclose(marginals(ours), marginals(theirs), rtol=1e-6, atol=1e-7)
    return "agree in status, value and unique marginals" if same else "differ in marginals"


def summary(name, call, result):
    """Success, the point, and the value that was minimized."""
    if name == "nnls":
        return True, result[0], result[1]
    if name == "curve_fit":
        return True, result[0], None
    value = {"minimize": "fun", "root": None}.get(name, "cost")
    return bool(result.success), result.x, value and np.ravel(result[value])[0]


def compare(name, call):
    """The kind of outcome, and a line of detail."""
    if name in ("linprog", "milp") and np.size(call.get("c", 0)) > LARGEST_PROGRAM:
        return f"left out: over {LARGEST_PROGRAM} variables", ""
    ours = outcome(getattr(jopt.scipy, name), call)
    if isinstance(ours, UntraceableError):
        with with_jax_numpy():
            ours = outcome(getattr(jopt.scipy, name), call)
    if isinstance(ours, UntraceableError):
        return "left out: JAX cannot trace the function", ""
    theirs = outcome(getattr(scipy.optimize, name), call)
    raised = isinstance(theirs, Exception), isinstance(ours, Exception)
    if any(raised):
        kinds = {(True, True): "agree: both raise", (True, False): "only SciPy raises"}
        detail = "; ".join(repr(r)[:150] for r in (theirs, ours) if isinstance(r, Exception))
        return kinds.get(raised, "only jopt raises"), detail
    if name in ("linprog", "milp"):
        detail = f"{theirs.status}, {theirs.fun}; {ours.status}, {ours.fun}"
        return compare_programs(call, theirs, ours), detail
    (solved, x, value), (also, y, other) = (summary(name, call, r) for r in (theirs, ours))
    message = "" if isinstance(ours, tuple) else ours.message[:30]
    detail = f"{call.get('method')} {call.get('options', '')}: {value}; {other} {message}"
    if not (solved and also):
        failing = (
            "only jopt fails" if solved else "only SciPy fails" if also else "agree: both fail"
        )
        return failing, detail
    if np.shape(x) == np.shape(y) and np.allclose(x, y, rtol=1e-3, atol=1e-4):
        if name != "curve_fit" or np.allclose(theirs[1], ours[1], rtol=1e-2, atol=1e-10):
            return "agree in the point", detail
        return "the same point, with another covariance", f"{theirs[1]}; {ours[1]}"
    if value is None:
        return "both succeed, at different points", f"{x}; {y}"
    if abs(other - value) <= 1e-6 * max(abs(value), 1e-3):
        return "agree in the value", detail
    return "jopt's value is lower" if other < value else "jopt's value is higher", detail


def replay(name, calls):
    counts = collections.Counter()
    for i, (test, call) in enumerate(calls):
        kind, detail = compare(name, call)
        counts[kind] += 1
        if not kind.startswith(("agree", "left out")):
            harness.detail(i, test, kind, " ".join(detail.split())[:160])
        # Compiled programs hold memory mappings, of which a process has a limited number.
        if (
            Path("/proc/self/maps").exists()
            and Path("/proc/self/maps").read_text().count("\n") > 30_000
        ):
            jax.clear_caches()
    kinds = "; ".join(f"{count} {kind}" for kind, count in counts.most_common())
    print(f"- `{name}`, {len(calls)} distinct calls: {kinds}.", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or FILES:
        replay(name, record(name))
