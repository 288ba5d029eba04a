"""Run a command on so many cores, and take its time and peak memory."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

RSS_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes


class Failed(SystemExit):
    """The command did not exit with 0."""


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float
    output: str
    finished: bool


def measure(
    *words: object, cores: int, first_core: int = 0, ranks: int = 1, patience: float = 3600, code: Path | None = None
) -> Measured:
    """Run Python with these words, and stop it after `patience` seconds. `code` holds another commit's package."""
    command = [sys.executable, *map(str, words)]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    variables = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    variables["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{variables['PATH']}"
    if hasattr(os, "sched_getaffinity") and shutil.which("taskset"):
        chosen = sorted(os.sched_getaffinity(0))[first_core : first_core + cores]
        command = ["taskset", "-c", ",".join(map(str, chosen)), *command]
    else:  # as on a Mac, where only the number of threads can be held
        variables["OMP_NUM_THREADS"] = str(max(cores // ranks, 1))
    if code:
        variables |= {"PYTHONPATH": str(code), "PYTHONSAFEPATH": "1"}
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        with subprocess.Popen(command, stdout=log, stderr=log, env=variables) as process:
            (timer := threading.Timer(patience, process.kill)).start()
            _, status, usage = os.wait4(process.pid, 0)
            timer.cancel()
        seconds = time.perf_counter() - began
        log.seek(0)
        if status and seconds < patience:
            raise Failed(f"{' '.join(command)} failed:\n{log.read()}")
        return Measured(seconds, usage.ru_maxrss * RSS_UNIT / 1e9, log.read(), not status)
