"""A substitute for OpenMP's `GOMP_parallel`, for a torch that lacks it, as on Windows.

It is compiled, and starts threads through Python's C API, which needs no interpreter lock. A
callback written in Python would swallow any exception, such as Ctrl-C, and leave its work undone.
"""

import ctypes
from functools import cache
from typing import Any

import numba

from chitorch.kernels.cpu.compiler import call_c, jit, on_stack

_ADDRESS = ctypes.c_ssize_t
_NOT_STARTED = ctypes.c_ulong(-1).value


def _c_api(name: str, *signature: Any) -> Any:
    """Return a function of Python's C API. `signature` begins with the type of its result."""
    return ctypes.CFUNCTYPE(*signature)((f"PyThread_{name}", ctypes.pythonapi))


_start_thread = _c_api("start_new_thread", ctypes.c_ulong, _ADDRESS, _ADDRESS)
_new_lock = _c_api("allocate_lock", _ADDRESS)
_acquire = _c_api("acquire_lock", ctypes.c_int, _ADDRESS, ctypes.c_int)
_release = _c_api("release_lock", None, _ADDRESS)
_free_lock = _c_api("free_lock", None, _ADDRESS)


@cache
def starter() -> Any:
    """Return a C function that runs `work(job)` on up to `threads` threads, and waits for them.

    Each thread claims shares until none is left, so one that cannot be started only costs time.
    """

    def assist(task: Any) -> None:
        work, job, lock = task[0], task[1], task[2]
        call_c(work, job)
        _release(lock)

    assistant = numba.cfunc("void(CPointer(intp))")(assist)
    address = assistant.address

    @jit
    def run(work: int, job: int, threads: int) -> None:
        lock = _new_lock() if threads > 1 else 0
        if lock == 0:
            call_c(work, job)
            return
        _acquire(lock, 1)
        if _start_thread(address, on_stack((work, job, lock))) == _NOT_STARTED:
            call_c(work, job)
        else:
            run(work, job, threads - 1)
            _acquire(lock, 1)
        _release(lock)
        _free_lock(lock)

    def start(work: int, job: int, threads: int, _: int) -> None:
        run(work, job, numba.intp(threads))

    compiled = numba.cfunc("void(intp, intp, uint32, uint32)")(start)
    compiled.assistant = assistant  # which must live as long
    return compiled
