"""Whether the installed XLA speaks the foreign-function interface that `runtime` is written for.

Within a major version XLA only renames and appends, so later minor versions serve too. That is
checked against the header that comes with jaxlib.
"""

import functools
import re
from pathlib import Path

import jax

from jopt.native.graph import UnsupportedError

_MAJOR, _OLDEST_MINOR = 0, 3
# The fields that follow each structure's size and extension. A dot is a field that is not used.
_STRUCTURES = {
    "Api": r". . . . XLA_FFI_Error_Destroy( .){8} XLA_FFI_ThreadPool_Schedule . "
    "XLA_FFI_Future_Create XLA_FFI_Future_SetAvailable( .)*",
    "Api_Version": "major_version minor_version",
    "Args": "size types args",
    "Attrs": "size types names attrs",
    "Buffer": "dtype data( .)*",
    "CallFrame": "api ctx stage args rets attrs future( .)*",
    "Error_Destroy_Args": "error",
    "Future_Create_Args": "future",
    "Future_SetAvailable_Args": "future",
    "Rets": "size types rets",
    "ThreadPool_Schedule_Args": "ctx task data",
}


@functools.cache
def version() -> tuple[int, int]:
    """The installed version, or `UnsupportedError`."""
    path = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h")
    header = re.sub(r"//.*", "", path.read_text(encoding="utf-8")) if path.is_file() else ""
    found = [int(n) for n in re.findall(r"#define XLA_FFI_API_(?:MAJOR|MINOR) (\d+)", header)]
    known = len(found) == 2 and found[0] == _MAJOR and found[1] >= _OLDEST_MINOR
    if not (known and all(_matches(header, *item) for item in _STRUCTURES.items())):
        raise UnsupportedError(f"XLA's foreign-function interface has the unknown version {found}")
    return found[0], found[1]


def _matches(header: str, name: str, expected: str) -> bool:
    body = re.search(rf"struct XLA_FFI_{name} \{{(.*?)\}}", header, re.DOTALL)
    fields = re.findall(r"(\w+)\)?;", body[1])[2:] if body else []
    return re.fullmatch(expected.replace(".", r"\w+"), " ".join(fields)) is not None
