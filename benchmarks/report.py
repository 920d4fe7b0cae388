"""The batch results as one table and a chart."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import harness
import jax
import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1] / "docs"
PEERS = ("optimistix", "jaxopt", "qpax", "moreau", "cvxpylayers", "scipy", "scikit-learn")
# A contender counts only if it solves this share of the batch.
QUALIFYING = 0.99


def fastest(results, native):
    peers = [r for r in results if r.native == native and not r.name.startswith("jopt")]
    solving = [r for r in peers if r.share_solved >= QUALIFYING]
    return min(solving or peers, key=lambda r: r.seconds, default=None)


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in PEERS)
    processor = model[1] if model else platform.processor()
    software = f"JAX {jax.__version__}, Python {platform.python_version()}, {versions}"
    return f"{processor}, {os.cpu_count()} cores; {software}."


def summary(measured):
    """A table for the JAX peers, and one for native code."""
    tables = []
    for native, kind in (False, "JAX"), (True, "native"):
        rows = []
        for title, results in measured.items():
            if (peer := fastest(results, native)) is not None:
                own = results[0]
                short = (
                    "" if peer.share_solved >= QUALIFYING else f", solves {peer.share_solved:.0%}"
                )
                cells = [title, f"{1e3 * own.seconds:.3g}", f"{own.share_solved:.1%}"]
                cells += [peer.name + short, f"**{peer.seconds / own.seconds:.1f}×**"]
                compiles = [own] if native else [own, peer]
                rows.append(cells + [f"{r.compile_seconds:.1f}" for r in compiles])
        head = ["batch", "jopt ms", "solved", f"fastest {kind} peer", "ratio", "jopt compiles, s"]
        tables.append(harness.markdown(head if native else [*head, "peer compiles, s"], rows))
    return "\n".join(tables)


def chart(measured, path):
    figure, axes = plt.subplots(figsize=(8, 1.2 + 0.45 * len(measured)), layout="constrained")
    for native, label, offset in ((False, "fastest JAX peer", -0.2), (True, "fastest native", 0.2)):
        pairs = [(i, fastest(r, native), r[0]) for i, r in enumerate(measured.values())]
        ratios = {i + offset: peer.seconds / own.seconds for i, peer, own in pairs if peer}
        bars = axes.barh(list(ratios), [r - 1 for r in ratios.values()], 0.38, left=1, label=label)
        axes.bar_label(bars, [f"{ratio:.2g}×" for ratio in ratios.values()], padding=2, fontsize=8)
    axes.set_yticks(range(len(measured)), list(measured), fontsize=8)
    axes.set(xscale="log", xlabel=f"their time / jopt's, JAX {jax.__version__}")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.1)
    axes.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def section(measured: dict[str, list[harness.Result]], picture):
    """The Markdown for the manual, beside which the chart is saved."""
    chart(measured, DOCS / picture)
    return f"{machine()}\n\n{summary(measured)}\n![Ratios]({picture})"
