"""Compiling a traced kernel to machine code for this processor, with a cache on disk."""

import hashlib
import os
import threading
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

NAME = "kernel"
"""The name of the function that a module must define."""

_lock = threading.Lock()
_engines: list[object] = []  # which own the code, and so must stay alive


def address_of(source: str) -> int:
    """Return the address of the compiled function of an LLVM module."""
    with _lock:
        identity = repr((source, llvm.llvm_version_info, _processor())).encode()
        name = hashlib.sha256(identity).hexdigest()[:32] + ".o"
        if (code := _read(name)) is None:
            _write(name, code := _compile(source))
        empty = llvm.parse_assembly("", llvm.create_context())
        engine = llvm.create_mcjit_compiler(empty, _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
        return int(engine.get_function_address(NAME))


@cache
def _processor() -> tuple[str, str, str]:
    """Return LLVM's names of the platform, of the processor and of its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # on some platforms the processor's name says all
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, name, features = _processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, reloc=relocation, jit=True)


def _compile(source: str) -> bytes:
    """Return an object file. The kernels do their own unrolling and vectorising."""
    module, machine = llvm.parse_assembly(source, llvm.create_context()), _machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _folder() -> Path:
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(root or Path.home() / ".cache", "chitorch")


def _read(name: str) -> bytes | None:
    """Return the code that is stored under this name, unless it is missing or damaged."""
    with suppress(OSError, RuntimeError):  # the latter if there is no home folder
        stored = (_folder() / name).read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def _write(name: str, code: bytes) -> None:
    """Store the code after its checksum, if that is possible."""
    with suppress(OSError, RuntimeError):
        _folder().mkdir(parents=True, exist_ok=True)
        draft = _folder() / uuid.uuid4().hex
        try:
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(_folder() / name)
        finally:
            draft.unlink(missing_ok=True)
