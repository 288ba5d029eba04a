"""Compile the C kernels for this processor on first use, and keep them in the user's cache."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from feglio.errors import InputError

FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-pthread", "-fopenmp-simd", "-fno-math-errno")
TUNINGS = (("-march=native", "-mprefer-vector-width=256"), ("-mcpu=native",), ())  # the first that builds is kept


def require_compiler() -> list[str]:
    """The C compiler's command."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(command[0]):
        raise InputError(
            f"no C compiler: {command[0]} is not on the PATH, and feglio compiles its kernels on first use; "
            "install one (Debian or Ubuntu: apt install gcc) or name it in the variable CC"
        )
    return command


@functools.cache
def library(source: Path) -> ctypes.CDLL:
    """The shared library built from a C file and the headers beside it."""
    compiler = require_compiler()
    text = b"".join(path.read_bytes() for path in (source, *sorted(source.parent.glob("*.h"))))
    key = hashlib.sha256(text + repr((FLAGS, _processor())).encode()).hexdigest()[:16]
    cached = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "feglio" / f"{source.stem}-{key}.so"
    if not cached.exists():
        cached.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cached.parent) as folder:
            _build(compiler, source, Path(folder) / cached.name).replace(cached)
    return ctypes.CDLL(str(cached))


def _build(compiler: list[str], source: Path, target: Path) -> Path:
    for tuning in TUNINGS:
        command = [*compiler, *FLAGS, *tuning, str(source), "-o", str(target), "-lm"]
        attempt = subprocess.run(command, capture_output=True, text=True, check=False)
        if attempt.returncode == 0:
            return target
    raise InputError(f"{compiler[0]} could not build {source}: {attempt.stderr.strip()}; name a C11 compiler in CC")


def _processor() -> str:
    """What -march=native depends on: the nodes of a cluster may share a home folder and not an instruction set."""
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    return platform.machine() + next((line for line in lines if line.startswith(("flags", "Features"))), "")
