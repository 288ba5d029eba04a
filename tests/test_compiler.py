"""The first run on a machine, and the runs after one that went wrong."""

import signal
import subprocess
import sys
import time

import pytest

import feglio
from support import command, environment, run
from targets import write_case

SLOW_COMPILER = """#!/bin/sh
case "$*" in *libffcx*) touch "$0.began"; sleep {seconds};; esac
exec gcc "$@"
"""
NO_HEADERS = """
import sys, sysconfig
from feglio.cli import main
real = sysconfig.get_path
sysconfig.get_path = lambda name, *rest, **more: "/nowhere" if name == "include" else real(name, *rest, **more)
sys.exit(main())
"""


@pytest.fixture
def words(flat, tmp_path):
    return "simulate", write_case(flat.case(flat.start()), tmp_path), "--out", tmp_path / "out", "--overwrite"


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return str(path)


def test_a_compiler_is_needed_only_while_the_cache_is_cold(words, tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    cold = command(*words, CC="no-such-compiler", **cache)
    assert (cold.returncode, cold.stderr.count("\n")) == (2, 1)
    assert "no C compiler: no-such-compiler" in cold.stderr
    assert command(*words, **cache).returncode == 0
    assert command(*words, CC="no-such-compiler", **cache).returncode == 0


def test_an_interrupted_compile_leaves_nothing_in_the_way_of_slow_ones_on_two_ranks(words, tmp_path):
    slow = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "CC": script(tmp_path / "cc", SLOW_COMPILER.format(seconds=6))}
    with subprocess.Popen([sys.executable, "-m", "feglio", *words], env=environment(**slow)) as process:
        while not (tmp_path / "cc.began").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGKILL)
    assert process.returncode == -signal.SIGKILL
    done = command(*words, ranks=2, **slow)  # compiling and linking take longer than FFCx would wait
    assert done.returncode == 0, done.stderr


def test_missing_headers_are_named_in_one_line(words, tmp_path):
    failing = script(tmp_path / "cc", '#!/bin/sh\ncase "$*" in *libffcx*) exit 1;; esac\nexec gcc "$@"\n')
    done = run(sys.executable, "-c", NO_HEADERS, *words, XDG_CACHE_HOME=str(tmp_path / "cache"), CC=failing)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "apt install python3-dev" in done.stderr


def test_a_cache_that_cannot_be_written_is_named_and_done_without(words, tmp_path):
    (tmp_path / "file").touch()
    done = command(*words, XDG_CACHE_HOME=str(tmp_path / "file"))
    assert "set XDG_CACHE_HOME" in done.stderr
    assert feglio.load(tmp_path / "out").days == [0, 300, 500]


def test_a_cached_kernel_that_will_not_load_is_replaced_once(words, tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert command(*words, **cache).returncode == 0
    libraries = list((tmp_path / "cache").rglob("*.so"))
    assert libraries
    for library in libraries:
        library.write_bytes(b"damaged")
    assert command(*words, **cache).returncode == 0
    assert command(*words, CC="no-such-compiler", **cache).returncode == 0
