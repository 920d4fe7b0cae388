"""Settings for every test: 64-bit mode, two devices, quick compilation, the public data."""

import gc
import os
from pathlib import Path

import pytest

# The workers of pytest-xdist inherit these. Each has one core, where more threads only spin; and
# the compiler's many small allocations take a tenth of the time unless glibc holds on to them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
MALLOC = {"tcache_count": 4096, "trim_threshold": 2**30, "top_pad": 2**26, "mmap_threshold": 2**25}
TUNABLES = ":".join(f"glibc.malloc.{name}={size}" for name, size in MALLOC.items())
os.environ.setdefault("GLIBC_TUNABLES", TUNABLES)

import jax  # noqa: E402

# The tests spend their time compiling, and these flags halve it.
QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
QUICK += " --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
# Tracing makes millions of short-lived objects, and source locations only slow the compiler.
gc.set_threshold(1_000_000, 20, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MAPPINGS = Path("/proc/self/maps")


@pytest.fixture(scope="session")
def data():
    """The folder of public test problems."""
    if not DATA.is_dir():
        pytest.skip("the public test problems are not in ../shared/data")
    return DATA


@pytest.fixture(autouse=True, scope="module")
def release_compilations():
    """Keep JAX's caches until live executables hold half of the memory mappings Linux allows."""
    yield
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 2**15:
        jax.clear_caches()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep tests that share compilations in one process: a file, or one row of the contract."""
    for item in items:
        case = getattr(item, "callspec", None) and item.callspec.params.get("case")
        in_table = case and item.path.parent.name == "contract"
        item.add_marker(pytest.mark.xdist_group(case.name if in_table else item.path.stem))


@pytest.hookimpl(tryfirst=True)
def pytest_sessionfinish():
    """Collect once now, so that pytest's five collections at exit have nothing to walk.

    pytest-xdist interrupts a worker that takes five seconds to exit, and a `KeyboardInterrupt` in
    the middle of a collection is an unraisable exception.
    """
    gc.collect()
    gc.freeze()
