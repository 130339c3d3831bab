"""Keeps compiled functions on disk as object files, and links them into the process.

numba's own cache does not serve here: reading it imports all of numba and SciPy, which takes longer than a whole
backtest, and it does not notice when a called function in another file changes.
"""

import contextlib
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

_HERE = Path(__file__).parent
_SHIPPED = _HERE / "shipped"  # in a wheel: see hatch_build.py
_ANY_PROCESSOR = ("", "")
_ENTRY_POINT = "eci_entry_point"
_CHECKSUM_SIZE = hashlib.sha256().digest_size
_NUMBA_SUPPORT = ("numba", "_numba", "nrt", "py", "_py", "__svml")
_lock = threading.Lock()
# Each engine owns the memory that its function runs from.
_engines: dict[str, Any] = {}


class Build(NamedTuple):
    """How to make one C function."""

    name: str
    digest: str  # of all that its code depends on
    compile_to_ir: Callable[[], tuple[str, str]]  # gives its LLVM IR and its symbol
    is_current: Callable[[], bool] = lambda: True  # whether what was just compiled is what `digest` stands for


def address_of(build: Build) -> int:
    with _lock:
        if build.name not in _engines:
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(_processor()))
            engine.add_object_file(llvm.ObjectFileRef.from_data(code_of(build)))
            engine.finalize_object()
            _engines[build.name] = engine
        return int(_engines[build.name].get_function_address(_ENTRY_POINT))


def code_of(build: Build) -> bytes:
    """It is compiled only if no folder has it."""
    file_name = _file_name(build, llvmlite.__version__, _processor())
    code = _read(_file_name(build), [_SHIPPED]) or _read(file_name, _folders())
    if code is None:
        code, stands_alone = _object_code(*build.compile_to_ir(), _processor())
        if stands_alone and build.is_current():
            _write(file_name, code, _folders())
    return code


def write_for_shipping(build: Build, folder: Path) -> None:
    """Code for any processor of this architecture. The bits are the same: no arithmetic is reordered or fused."""
    code, stands_alone = _object_code(*build.compile_to_ir(), _ANY_PROCESSOR)
    if stands_alone:
        _write(_file_name(build), code, [folder])


def name_address(symbol: str, address: int) -> None:
    """Let code that is linked from now on refer to this address."""
    llvm.add_symbol(symbol, address)


def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor.
        return "", ""


def _target_machine(processor: tuple[str, str]) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*processor, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def _object_code(ir: str, symbol: str, processor: tuple[str, str]) -> tuple[bytes, bool]:
    """The object file, and whether it runs without numba's support routines."""
    module = llvm.parse_assembly(ir)
    for value in (*module.functions, *module.global_variables):
        if value.name != symbol and not value.is_declaration:
            value.linkage = "internal"
    module.get_function(symbol).name = _ENTRY_POINT
    # With one way in, the optimiser inlines freely and drops numba's unused error handling.
    machine = _target_machine(processor)
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    imports = [value.name.lower() for value in (*module.functions, *module.global_variables) if value.is_declaration]
    return machine.emit_object(module), not any(name.startswith(_NUMBA_SUPPORT) for name in imports)


def _file_name(build: Build, *tools: object) -> str:
    """Changes with anything that the machine code depends on."""
    fingerprint = hashlib.sha256(repr((build.digest, llvm.get_process_triple(), tools)).encode())
    return f"{build.name}-{fingerprint.hexdigest()[:24]}.bin"


def _folders() -> Iterator[Path]:
    """Where code is kept, best first. Never a shared temporary folder, where another user could plant some."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "eci-stream")
        return
    yield _HERE / "__pycache__"
    with contextlib.suppress(RuntimeError):  # A container's user may have no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "eci-stream", "kernels")


def _read(file_name: str, folders: Iterable[Path]) -> bytes | None:
    for folder in folders:
        with contextlib.suppress(OSError):
            stored = (folder / file_name).read_bytes()
            checksum, code = stored[:_CHECKSUM_SIZE], stored[_CHECKSUM_SIZE:]
            if hashlib.sha256(code).digest() == checksum:
                return code
    return None


def _write(file_name: str, code: bytes, folders: Iterable[Path]) -> None:
    """Store the code in the first folder that takes it. If none does, the next process compiles again."""
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                draft = Path(scratch, file_name)
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(folder / file_name)
            return
