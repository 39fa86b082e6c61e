"""Compiles a sweep once and keeps its machine code, which later processes load without importing numba.

numba's own cache would cost each process half a second, and does not notice a change in a file that a
kernel calls into. Here a file is named by a digest of the kernels' source, the compiler and the
processor, and appears by an atomic rename, so jobs may start together on machines of different kinds.
A lock only spares them the work of compiling the same kernel, so a job that cannot get it goes on without.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

Sweep = Callable[[int, int, int], None]
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
ENTRY = "glmmcore_sweep"
_SOURCE = Path(__file__).parent
_lock = threading.Lock()
_MOST_WAIT = 120.0  # seconds, after which the lock's holder is taken to be suspended


def sweep(family: str, depth: int) -> Sweep | None:
    """The compiled sweep for a family and a number of terms; or None, with one warning, if that fails."""
    with _lock:
        return _loaded(family, depth)[0]


def _folders() -> list[Path]:
    """The folders in which machine code may be kept, in order of preference."""
    if chosen := os.environ.get("GLMMCORE_CACHE"):
        return [Path(chosen)]
    folders = [_SOURCE / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # a job may have no home
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "glmmcore")
    return folders


def _processor() -> tuple[str, str]:
    """The processor's name and features."""
    import llvmlite.binding as llvm

    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def target_machine() -> Any:
    """LLVM's code generator for this processor."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)


def fingerprint() -> str:
    """A digest of all that the machine code depends on: the compiler, the processor and the source."""
    import llvmlite.binding as llvm

    compiler = sys.modules["llvmlite"].__version__, llvm.get_process_triple(), _processor()
    digest = hashlib.sha256(repr(compiler).encode())
    for source in sorted(_SOURCE.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


def run_compiler(*arguments: str) -> bytes:
    """The output of `compiler.py`, run with these arguments in a process of its own.

    It comes in a file, since any package may print as Python starts.
    """
    # In this process's order: the folder that holds glmmcore may also hold another Python's packages.
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([*map(str, sys.path), str(_SOURCE.parents[2])]),
    }
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "code")
        module = "glmmcore.integration.kernels.compiler"
        command = [sys.executable, "-P", "-m", module, fingerprint(), str(answer), *arguments]
        done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode:
            last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise RuntimeError(last_words or f"the compiler ended with status {done.returncode}")
        return answer.read_bytes()


def link(code: bytes) -> tuple[Sweep, Any]:
    """The function in this machine code, and the engine that must be kept for as long as it is used."""
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(ENTRY)):
        raise RuntimeError("the machine code has no entry")
    return _PROTOTYPE(address), engine


def _read(name: str) -> bytes | None:
    """The stored machine code of this name, or None if no folder has an intact copy."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
    return None


def _write(name: str, code: bytes) -> None:
    """Store machine code after its checksum.

    Where no folder can be written, the next process compiles again.
    """
    for folder in _folders():
        partial = folder / f"{name}.{uuid.uuid4().hex}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(code).digest() + code)
            partial.replace(folder / name)
            return
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()


def _wait_for(lock: IO[bytes]) -> None:
    """Take the lock, or give up after `_MOST_WAIT`. The system frees the lock of a killed process."""
    if sys.platform == "win32":
        return
    import fcntl

    deadline = time.monotonic() + _MOST_WAIT
    while time.monotonic() < deadline:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            time.sleep(0.1)
        except OSError:  # a file system without locks
            return


@contextlib.contextmanager
def _turn_to_compile(name: str) -> Iterator[None]:
    """A block that one process at a time enters, if locks allow. It leaves no file or empty folder."""

    def tidy(remove: Callable[[], None]) -> None:
        with contextlib.suppress(OSError):
            remove()

    with contextlib.ExitStack() as stack:
        for folder in _folders():
            path = folder / f"{name}.lock"
            try:
                if not folder.is_dir():
                    folder.mkdir(parents=True, exist_ok=True)
                    stack.callback(tidy, folder.rmdir)
                stack.callback(tidy, path.unlink)
                lock = stack.enter_context(path.open("ab"))
            except OSError:
                continue
            _wait_for(lock)
            break
        yield


def _machine_code(family: str, depth: int) -> bytes:
    """A sweep's machine code: the stored copy, or else a new one, which is then stored."""
    name = f"{family}-{depth}-{fingerprint()}.kernel"
    if (code := _read(name)) is not None:
        return code
    with _turn_to_compile(name):
        if (code := _read(name)) is None:  # another process may have compiled it meanwhile
            code = run_compiler(family, str(depth))
            _write(name, code)
    return code


@functools.cache
def _loaded(family: str, depth: int) -> tuple[Sweep | None, Any]:
    """What `link` gives for a sweep, or two Nones after a warning."""
    try:
        return link(_machine_code(family, depth))
    except (ImportError, AttributeError, OSError, RuntimeError) as error:
        warnings.warn(
            f"glmmcore could not compile its {family} kernel ({error}). It goes on in plain numpy, which "
            "gives the same results far more slowly. Installing glmmcore and numba afresh may mend this.",
            RuntimeWarning,
            stacklevel=1,
        )
        return None, None
