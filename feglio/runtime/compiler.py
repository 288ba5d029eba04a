"""Compile the C kernels for this processor on first use, and keep them in the user's cache."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

from feglio.errors import InputError

FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-pthread", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math")
TUNINGS = (("-march=native", "-mprefer-vector-width=256"), ("-mcpu=native",), ())  # the first that builds is kept
_ONE_AT_A_TIME = threading.Lock()


def require_compiler() -> list[str]:
    """Return the C compiler's command. Call this within `build_in_cache`, which puts conda's compiler on the PATH."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(command[0]):
        raise InputError(
            f"no C compiler: {command[0]} is not on the PATH, and feglio compiles its kernels on first use; "
            "install one (Debian or Ubuntu: apt install gcc) or name it in the variable CC"
        )
    return command


@functools.cache
def cache_folder() -> Path:
    """Return $XDG_CACHE_HOME/feglio, or ~/.cache/feglio."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "feglio"


@contextlib.contextmanager
def _own_programs_first() -> Iterator[None]:
    """Put the environment's own programs first, since conda's compiler must be found even if
    nobody has activated it.
    """
    path = os.environ.get("PATH", os.defpath)
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.prefix, "bin")), path])
    try:
        yield
    finally:
        os.environ["PATH"] = path


@contextlib.contextmanager
def build_in_cache(entry: str) -> Iterator[Path]:
    """Yield a private folder that becomes an `entry` of the cache once the block has filled it.

    Nothing is locked, so an interrupted build leaves nothing in the way, and ranks that build at once do not wait for
    each other. Without a cache that can be written, the build serves this run alone.
    """
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        draft = tempfile.TemporaryDirectory(prefix="draft-", dir=cache_folder(), ignore_cleanup_errors=True)
    except OSError as error:
        warnings.warn(
            f"feglio cannot write its cache {cache_folder()} ({error.strerror}), so it compiles on every run; "
            "set XDG_CACHE_HOME to a folder of yours",
            stacklevel=1,
        )
        draft = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with draft as folder, _own_programs_first():
        (built := Path(folder) / entry).mkdir()
        yield built
        with contextlib.suppress(OSError):  # another run was first
            built.rename(cache_folder() / entry)


@functools.cache
def load_library(source: Path) -> ctypes.CDLL:
    """Return the shared library built from a C file and the headers beside it."""
    text = b"".join(path.read_bytes() for path in (source, *sorted(source.parent.glob("*.h"))))
    entry = f"{source.stem}-{hashlib.sha256(text + repr((FLAGS, _processor(), sys.prefix)).encode()).hexdigest()[:16]}"
    with _ONE_AT_A_TIME:
        if os.path.isdir(cached := cache_folder() / entry):
            with contextlib.suppress(OSError):
                return ctypes.CDLL(str(cached / "kernel.so"))
            shutil.rmtree(cached, ignore_errors=True)  # it will not load, and would keep its successor out
        with build_in_cache(entry) as folder:
            return ctypes.CDLL(str(_build(require_compiler(), source, folder / "kernel.so")))


def _build(compiler: list[str], source: Path, target: Path) -> Path:
    for tuning in TUNINGS:
        command = [*compiler, *FLAGS, *tuning, str(source), "-o", str(target), "-lm"]
        attempt = subprocess.run(command, capture_output=True, text=True, check=False)
        if attempt.returncode == 0:
            return target
    raise InputError(f"{compiler[0]} could not build {source}: {attempt.stderr.strip()}; name a C11 compiler in CC")


def _processor() -> str:
    """Return what -march=native depends on: the nodes of a cluster may share a home folder and
    not an instruction set.
    """
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    return platform.machine() + next((line for line in lines if line.startswith(("flags", "Features"))), "")
