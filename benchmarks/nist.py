"""NIST's 27 nonlinear regressions from both starts, beside SciPy and optimistix.

Run `python benchmarks/nist.py [--no-peers] [NAME ...]`. A run passes with 4 correct digits in
every parameter; digits are capped at 11, as many as NIST certifies.
"""

import argparse
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import DATA, detail
from jax.numpy import arctan, cos, exp, pi, sin

import jopt

PASSING, CAP = 4, 11
TIGHT = {"tol": 1e-15, "max_steps": 10_000}


def rational(b, x):
    split = (len(b) + 1) // 2
    return jnp.polyval(b[:split][::-1], x) / (1 + x * jnp.polyval(b[split:][::-1], x))


def enso(b, x):
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


def gauss(b, x):
    peaks = sum(b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": gauss,
    "Hahn1 Kirby2 Thurber": rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
MODELS = {name: model for names, model in MODELS.items() for name in names.split()}


class Regression(NamedTuple):
    name: str
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    data: tuple

    def residual(self, b, data):
        return MODELS[self.name](b, data[0]) - data[1]


def read(name):
    text = (DATA / "nist" / f"{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)).T
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    data = np.squeeze(x), np.log(y) if name == "Nelson" else y
    return Regression(name, table[:2], table[2], table[3], data)


def digits(found, certified):
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return float(np.clip(-np.log10(max(error, 1e-99)), 0, CAP)) if np.isfinite(error) else 0.0


def with_jopt(fit, start, tight, solver=None):
    options = TIGHT if tight else {}
    return jopt.least_squares(fit.residual, start, (fit.data,), solver=solver, **options)


def with_scipy(fit, start, tight):
    from scipy.optimize import least_squares

    options = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 10_000} if tight else {}
    residual = jax.jit(lambda b: fit.residual(b, fit.data))
    with np.errstate(all="ignore"):
        return least_squares(residual, start, jax.jit(jax.jacfwd(residual)), **options).x


def with_optimistix(fit, start, tight):
    import optimistix as optx

    tol, max_steps = (1e-15, 10_000) if tight else (1e-8, 256)
    solver = optx.LevenbergMarquardt(tol, tol)
    return optx.least_squares(
        lambda b, data: fit.residual(b, data),
        solver,
        jnp.asarray(start),
        fit.data,
        max_steps=max_steps,
        throw=False,
    ).value


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=sorted(MODELS))
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--solver", default="LevenbergMarquardt", help="or GaussNewton")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solver = getattr(jopt, options.solver)()
    peers = {} if options.no_peers else {"SciPy": with_scipy, "optimistix": with_optimistix}

    scores, matching = {name: [] for name in ("jopt", *peers)}, []
    for fit in map(read, options.names):
        for number, start in enumerate(fit.starts, 1):
            plain, tight = (with_jopt(fit, start, mode, solver) for mode in (False, True))
            score = [digits(solution.x, fit.certified) for solution in (plain, tight)]
            scores["jopt"].append(score)
            variances = np.diag(jopt.covariance(fit.residual, plain, (fit.data,)))
            agreement = digits(np.sqrt(variances), fit.deviations)
            # Lanczos1's residuals are rounding errors, and so are its certified deviations.
            if score[0] >= PASSING and fit.name != "Lanczos1":
                matching.append(agreement >= 3)
            status = jopt.Status(int(plain.status)).name
            figures = "digits {:.1f}, tight {:.1f}, deviations {:.1f}".format(*score, agreement)
            detail(fit.name, f"start {number}", status, f"{plain.steps} steps", figures)
            for name, run in peers.items():
                answers = [run(fit, start, mode) for mode in (False, True)]
                scores[name].append([digits(x, fit.certified) for x in answers])

    print("| NIST | passed, default | mean digits | passed, tight | mean digits |")
    print("|---|--:|--:|--:|--:|")
    for name, rows in scores.items():
        cells = [f"{sum(c >= PASSING)} of {len(c)} | {c.mean():.2f}" for c in np.transpose(rows)]
        print(f"| {name} | {' | '.join(cells)} |")
    print(f"\nStandard deviations match to 3 digits in {sum(matching)} of {len(matching)} fits.")


if __name__ == "__main__":
    main()
