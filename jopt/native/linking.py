"""From assembly text to a registered handler, through LLVM or the cache of object code."""

import contextlib
import ctypes
import ctypes.util
import functools
import hashlib
import os
import tempfile
import threading
from pathlib import Path
from typing import Any

import jax

from jopt.native.assembly import Module
from jopt.native.graph import UnsupportedError
from jopt.native.target import Target

# LLVM's global state is not safe for threads.
_lock = threading.Lock()
# XLA cannot drop a handler, so the code of each stays for the life of the process.
_engines: dict[str, Any] = {}


def register(module: Module, target: Target) -> str:
    """Make the module's handler a target of `jax.ffi`, and return its name.

    The name is a hash of the code and the machine, so a cached executable meets no other kernel.
    """
    from llvmlite import binding

    text = module.text()
    key = f"{text}{target}{binding.llvm_version_info}"
    name = "jopt_" + hashlib.sha256(key.encode()).hexdigest()[:32]
    with _lock:
        if name in _engines:
            return name
        for symbol in module.imports:
            binding.add_symbol(f"jopt.{symbol}", _address(symbol))
        code = _recall(name) or _remember(name, object_code(text, target))
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(target))
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        handler = ctypes.cast(engine.get_function_address("handler"), ctypes.c_void_p)
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
        _engines[name] = engine
    return name


def object_code(text: str, target: Target) -> bytes:
    """Compile with few passes: `-O2` takes many times as long, and gains little on this code."""
    from llvmlite import binding

    machine = _machine(target)
    module = binding.parse_assembly(text, context=binding.create_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(0))
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, builder)
    return machine.emit_object(module)


def _machine(target: Target) -> Any:
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    family = binding.Target.from_triple(target.triple)
    return family.create_target_machine(target.cpu, target.features, opt=1, jit=True)


@functools.cache
def _address(symbol: str) -> int:
    """A routine of the LAPACK and BLAS that XLA uses, or of the C library."""
    from scipy.linalg import cython_blas, cython_lapack

    capsule = cython_lapack.__pyx_capi__.get(symbol) or cython_blas.__pyx_capi__.get(symbol)
    if capsule is not None:
        name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
        pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
        signature = name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
        return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    function = getattr(ctypes.CDLL(None), symbol, None)
    if function is None:
        raise UnsupportedError(f"the C library has no `{symbol}`")
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _path(name: str) -> Path | None:
    """The file for a kernel's object code, if JAX keeps its own compilations in a local folder."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder, "jopt", name) if folder and "://" not in str(folder) else None


def _recall(name: str) -> bytes | None:
    with contextlib.suppress(OSError):
        if path := _path(name):
            data = path.read_bytes()
            return data[32:] if data[:32] == _checksum(name, data[32:]) else None
    return None


def _remember(name: str, code: bytes) -> bytes:
    with contextlib.suppress(OSError):  # A cache that cannot be written only costs time.
        if path := _path(name):
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
                file.write(_checksum(name, code) + code)
            os.replace(file.name, path)
    return code


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
