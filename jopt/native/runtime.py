"""The handler that XLA calls, written against `xla/ffi/api/c_api.h`.

Its last operand holds the number of workers, the number of instances, and the extent of each level
of the batch. Its last result is scratch memory, so XLA owns that and calls may overlap. The scratch
memory starts with a *job*, which the workers share, and then has a part for each of them.

Workers run on XLA's own threads. None waits for another: the last to finish completes a future.
"""

from jopt.native import interface
from jopt.native.assembly import Function, Module, Value, constant
from jopt.native.storage import ALIGNMENT

# Offsets in XLA's structures, each of which begins with its size and a pointer to extensions.
_EXTENSION, _API, _CONTEXT, _OPERANDS, _RESULTS, _FUTURE = 8, 16, 24, 72, 112, 168
_BUFFER_DATA = 24
_EXTENSION_TYPE, _METADATA_TYPE, _METADATA = 8, 1, 24
_MAJOR, _MINOR, _TRAITS = 24, 28, 32
_DESTROY_ERROR, _SCHEDULE, _CREATE_FUTURE, _COMPLETE_FUTURE = (48 + 8 * k for k in (2, 11, 13, 14))
# Offsets in a job. The count of instances taken has a cache line to itself.
_TAKEN, _STARTED, _RUNNING, _JOB_API, _JOB_FUTURE, _BUFFERS = 0, 64, 68, 72, 80, 88

_NULL = Value("null", "ptr")


def scratch_size(buffers: int, workers: int, each: int) -> int:
    """The bytes of the last result, for a call with so many other operands and results."""
    return ALIGNMENT + _job_size(buffers) + workers * each


class Job:
    """What a worker reads of its job."""

    def __init__(self, f: Function, pointer: Value) -> None:
        self._f, self._pointer = f, pointer

    def buffer(self, k: int) -> Value:
        """An operand, or counting on from those, a result."""
        return _field(self._f, self._pointer, _BUFFERS + 8 * k)

    def take(self, count: Value) -> Value:
        """Claim some instances, and return the first. It may lie beyond the batch."""
        return self._f.effect(f"atomicrmw add {self._pointer}, {count} monotonic", "i32")

    def taken(self) -> Value:
        return self._f.effect(f"load atomic i32, {self._pointer} monotonic, align 4", "i32")


def write_handler(module: Module, operands: int, results: int, each: int) -> None:
    """Define `handler`, which runs `solve(job, scratch)` once for each worker."""
    _write_worker(module, _job_size(operands + results), each)
    frame = Value("%frame", "ptr")
    with module.function("handler", "ptr", [frame], linkage="") as f:
        _answer_query(f, frame)
        lists = _field(f, frame, _OPERANDS), _field(f, frame, _RESULTS)
        raw = _data(f, lists[1], constant(results))
        padding = f.binary(
            "and", f.binary("sub", constant(0), f.cast("ptrtoint", raw, "i64")), ALIGNMENT - 1
        )
        job = f.offset(raw, padding)
        for buffers, first, count in zip(lists, (0, operands), (operands, results), strict=True):

            def note(k: Value, _: list[Value], of: Value = buffers, at: int = first) -> list[Value]:
                f.store(_data(f, of, k), f.offset(f.offset(job, _BUFFERS + 8 * at), k, "ptr"))
                return []

            f.loop(count, 1, note)
        workers = f.load(Job(f, job).buffer(operands - 1), "i32")
        api, zero = _field(f, frame, _API), constant(0, "i32")
        fields = {
            _TAKEN: zero,
            _STARTED: zero,
            _RUNNING: workers,
            _JOB_API: api,
            _JOB_FUTURE: _NULL,
        }
        for offset, value in fields.items():
            f.store(value, f.offset(job, offset))
        with f.only_if(f.binary("icmp ugt", workers, 1)):
            _start_workers(f, frame, job, workers)
        f.emit(f"call void @worker({job})")
        f.emit(f"ret {_NULL}")


def _answer_query(f: Function, frame: Value) -> None:
    """XLA first calls a handler to ask for its version of the interface."""
    extension = _field(f, frame, _EXTENSION)
    with f.only_if(f.binary("icmp ne", extension, _NULL)):
        kind = f.load(f.offset(extension, _EXTENSION_TYPE), "i32")
        f.leave_unless(f.binary("icmp eq", kind, _METADATA_TYPE), other := f.name())
        metadata = _field(f, extension, _METADATA)
        for offset, number in zip(
            (_MAJOR, _MINOR, _TRAITS), (*interface.version(), 0), strict=True
        ):
            f.store(constant(number, "i32"), f.offset(metadata, offset))
        f.emit(f"ret {_NULL}")
        f.block(other)


def _start_workers(f: Function, frame: Value, job: Value, workers: Value) -> None:
    api = _field(f, frame, _API)
    _, created = _invoke(f, api, _CREATE_FUTURE, _NULL)
    future = _field(f, created, 16)
    f.store(future, f.offset(job, _JOB_FUTURE))
    f.store(future, f.offset(frame, _FUTURE))
    left, head, end = f.local("i32"), f.name(), f.name()
    f.store(workers, left)
    f.jump(head)
    f.block(head)
    f.store(count := f.binary("sub", f.load(left, "i32"), 1), left)
    f.leave_unless(f.binary("icmp ne", count, 0), end)
    task = Value("@worker", "ptr")
    error, _ = _invoke(f, api, _SCHEDULE, _field(f, frame, _CONTEXT), task, job)
    with f.only_if(f.binary("icmp ne", error, _NULL)):  # There is no pool of threads.
        _invoke(f, api, _DESTROY_ERROR, error)
        f.emit(f"call void @worker({job})")
    f.jump(head)
    f.block(end)


def _write_worker(module: Module, job_size: int, each: int) -> None:
    job = Value("%job", "ptr")
    with module.function("worker", "void", [job]) as f:
        number = f.effect(f"atomicrmw add {f.offset(job, _STARTED)}, i32 1 monotonic", "i32")
        scratch = f.offset(
            job, f.binary("add", f.binary("mul", f.cast("zext", number, "i64"), each), job_size)
        )
        f.emit(f"call void @solve({job}, {scratch})")
        api, future = _field(f, job, _JOB_API), _field(f, job, _JOB_FUTURE)
        with f.only_if(f.binary("icmp ne", future, _NULL)):
            running = f.effect(f"atomicrmw sub {f.offset(job, _RUNNING)}, i32 1 acq_rel", "i32")
            with f.only_if(f.binary("icmp eq", running, 1)):
                _invoke(f, api, _COMPLETE_FUTURE, future)
        f.emit("ret void")


def _invoke(f: Function, api: Value, offset: int, *fields: Value) -> tuple[Value, Value]:
    """Call a function of XLA's interface. Returns its error, and the structure of arguments."""
    args = f.local("i64", 8)
    for k, value in enumerate((constant(16 + 8 * len(fields)), _NULL, *fields)):
        f.store(value, f.offset(args, 8 * k))
    return f.effect(f"call ptr {_field(f, api, offset).text}({args})", "ptr"), args


def _field(f: Function, structure: Value, offset: int) -> Value:
    return f.load(f.offset(structure, offset), "ptr")


def _data(f: Function, buffers: Value, k: Value) -> Value:
    return _field(f, f.load(f.offset(buffers, k, "ptr"), "ptr"), _BUFFER_DATA)


def _job_size(buffers: int) -> int:
    size = _BUFFERS + 8 * buffers
    return size + -size % ALIGNMENT
