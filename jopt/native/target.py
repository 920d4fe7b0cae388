"""The machine that kernels are compiled for."""

import functools
import os
from typing import NamedTuple

from jopt.native.graph import UnsupportedError


class Target(NamedTuple):
    """A processor, in LLVM's terms."""

    triple: str
    cpu: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86")

    @property
    def bits(self) -> int:
        """The size of a vector register."""
        return 512 if self.has("avx512vl") else 256 if self.has("avx2") else 128

    @property
    def registers(self) -> int:
        """The number of vector registers."""
        return 16 if self.is_x86 and self.bits < 512 else 32

    @property
    def has_masks(self) -> bool:
        """Whether flags have registers of their own."""
        return self.has("avx512vl")

    def flag_size(self, lanes: int) -> int:
        """The bytes in which a flag is best kept: without masks, those of the number it picks."""
        return 1 if self.has_masks else max(self.bits // lanes // 8, 4)


@functools.cache
def host() -> Target:
    """This machine."""
    try:
        from llvmlite import binding
    except (ImportError, OSError) as error:
        raise UnsupportedError(f"llvmlite cannot be imported ({error})") from error
    triple = binding.get_process_triple()
    if not triple.startswith(("x86_64", "aarch64", "arm64")) or "windows" in triple:
        raise UnsupportedError(f"kernels are not built for {triple}")
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Target(triple, binding.get_host_cpu_name(), features)


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
