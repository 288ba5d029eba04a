import os
import pty
import re
import signal
import subprocess
import sys

import pytest

import feglio
from feglio.cli.arguments import parse
from feglio.errors import explain_error
from support import command, difference, environment, run
from targets import write_case


def test_single_dash_options_go_to_petsc():
    words = "fit -inverse_tao_monitor a.toml -diffusion_ksp_rtol 1e-9 --out b -shift -1.5 -log_view --resume"
    arguments, petsc = parse(words.split())
    assert (arguments.case, arguments.out, arguments.resume) == ("a.toml", "b", True)
    assert " ".join(petsc) == "-inverse_tao_monitor -diffusion_ksp_rtol 1e-9 -shift -1.5 -log_view"


@pytest.mark.parametrize(
    ("verb", "said"), [("--help", "not a medical device"), ("--version", feglio.__version__), ("check", "is valid")]
)
def test_what_solves_nothing_imports_no_solver(flat_case, verb, said):
    done = run(sys.executable, "-X", "importtime", "-m", "feglio", verb, flat_case)
    assert done.returncode == 0
    assert said in " ".join(done.stdout.split())
    assert "feglio.cli" in done.stderr
    assert not re.search(r"\| +(dolfinx|petsc4py|numba|mpi4py)", done.stderr)


def test_a_fit_imports_only_what_its_case_needs(flat_case, tmp_path):
    sizes = write_case({"scan": [{"day": 0, "volume": 20}, {"day": 300, "volume": 24}]}, tmp_path)
    for_images = r"|petsc4py|scipy\.ndimage|feglio\.(images\.imaging\.resample|cases\.preparation)"
    for case, more in ((flat_case, ""), (sizes, for_images)):
        done = run(sys.executable, "-X", "importtime", "-m", "feglio", "fit", case, "--out", tmp_path / str(len(more)))
        assert done.returncode == 0
        assert "feglio.output.report" in done.stderr
        assert not re.search(rf"\| +(matplotlib|SimpleITK|pydicom\.dataset|openpyxl{more})", done.stderr)


@pytest.mark.parametrize("verb", ["check", "fit"])
def test_bad_input_exits_2_with_one_line(flat, verb, tmp_path):
    case = write_case(flat.case(flat.concentrations()), tmp_path)
    image = tmp_path / "concentration2.nii.gz"
    image.write_bytes(image.read_bytes()[:900])
    done = command(verb, case, *["--out", tmp_path / "out"] * (verb == "fit"))
    assert done.returncode == 2
    assert re.fullmatch(r"feglio: error: scan\[2\]\.concentration \(.*\): .*truncated.*\n", done.stderr)
    assert not list(tmp_path.glob("*out*"))


def test_a_fit_that_does_not_converge_exits_3_and_keeps_its_iterate(flat_case, tmp_path):
    done = command("fit", flat_case, "--out", tmp_path, PETSC_OPTIONS="-inverse_tao_max_it 1")
    assert done.returncode == 3
    assert "did not converge" in done.stderr
    assert "\x1b" not in done.stdout
    assert not feglio.load(tmp_path).converged


def test_forecast_adds_days(flat_fit, tmp_path):
    assert "day 650:" in command("forecast", flat_fit, "--days", "600", "650", "--out", tmp_path).stdout
    assert feglio.load(tmp_path).days == [0, 300, 500, 600, 650]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_stopped_fit_resumes(flat_case, flat_fit, tmp_path, number):
    words = [sys.executable, "-m", "feglio", "fit", flat_case, "--out", tmp_path / "out", "-diffusion_ksp_monitor"]
    # The monitor fills a small pipe, so the fit waits for us.
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "pipesize": 4096}
    with subprocess.Popen(words, text=True, env=environment(), **pipes) as process:
        next(line for line in process.stdout if "seeds (coarse) 1" in line)
        process.send_signal(number)
        error = process.communicate(timeout=60)[1]
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number
        assert error == "feglio: stopped; run the same command with --resume to carry on\n"
    assert not (tmp_path / "out").exists()
    assert "resuming after iterate" in command("fit", flat_case, "--out", tmp_path / "out", "--resume").stdout
    assert difference(feglio.load(tmp_path / "out"), feglio.load(flat_fit)) < 1e-3


SIGNAL_IN_A_FINALISER = """
import signal, sys
from feglio.cli import console, main

class Garbage:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

def show(_console, line):
    if "seeds (coarse) 1" in line:
        Garbage()

console.Console._print = show
sys.exit(main())
"""


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_fit(flat_case, tmp_path):
    done = run(sys.executable, "-c", SIGNAL_IN_A_FINALISER, "fit", flat_case, "--out", tmp_path / "out")
    assert done.returncode == 128 + signal.SIGTERM
    assert done.stderr == "feglio: stopped; run the same command with --resume to carry on\n"
    assert not (tmp_path / "out").exists()


def test_a_terminal_gets_a_live_line(flat_case, tmp_path):
    screen, terminal = pty.openpty()
    words = [sys.executable, "-m", "feglio", "fit", flat_case, "--out", tmp_path]
    with subprocess.Popen(words, stdout=terminal, env=environment(TERM="xterm")) as process:
        os.close(terminal)
        shown = b""
        while b"medical device" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert process.returncode == 0
    assert re.search(rb"\r\x1b\[2K.* s\] ", shown)


def test_the_demo_recovers_its_tumour_and_leaves_a_template(tmp_path):
    done = command("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert re.search(r"fitted +true", done.stdout)
    result = feglio.load(tmp_path / "feglio-demo")
    truth = result.summary["truth"]
    assert max(truth["errors"]) < 0.02
    assert {name: result.parameters[name] for name in truth["parameters"]} == pytest.approx(truth["parameters"], 0.15)
    assert not feglio.check(tmp_path / "feglio-demo" / "case.toml").warnings


def test_the_demo_of_outlines_forecasts_an_irregular_tumour(tmp_path):
    done = command("demo", "--kind", "outlines", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    summary = feglio.load(tmp_path).summary
    assert summary["origin"] == "outline"
    assert min(summary["truth"]["dice"]) > 0.93
    assert not feglio.check(tmp_path / "case.toml").warnings


@pytest.mark.parametrize("flag", ["-resume", "-overwrite", "-out"])
def test_a_flag_with_one_dash_is_not_left_to_petsc(flag, capsys):
    with pytest.raises(SystemExit):
        parse(["fit", "a.toml", "--out", "b", flag])
    assert f"write -{flag}, with two dashes" in capsys.readouterr().err


def test_an_option_that_no_solver_read_is_named(flat, tmp_path):
    case = write_case(flat.case(flat.start()), tmp_path)
    done = command(
        "simulate", case, "--out", tmp_path / "out", "-difusion_ksp_rtol", "1", "-diffusion_ksp_rtol", "1e-4"
    )
    assert re.findall(r"no solver read the option (\S+);", done.stderr) == ["-difusion_ksp_rtol"]


def test_a_bare_memory_error_is_explained():
    assert explain_error(MemoryError()) == (
        "feglio: error: out of memory; give a coarser mesh.resolution, or use fewer ranks",
        1,
    )
