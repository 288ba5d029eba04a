"""The command line. Exit status: 0 done, 2 bad input, 3 not converged, 128 + n when stopped by signal n."""

import gc
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence

import feglio
from feglio.cli.arguments import PETSC_OPTION, parse
from feglio.cli.stopping import StopSignals
from feglio.errors import explain_error
from feglio.runtime import process


def main(argv: Sequence[str] | None = None) -> int:
    """Run one verb, and give the exit status."""
    arguments, petsc_options = parse(sys.argv[1:] if argv is None else argv)
    try:
        process.prepare(petsc_options)
        return _run(arguments, petsc_options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (Exception, KeyboardInterrupt) as error:
        message, status = explain_error(error, arguments.out)
        if isinstance(error, KeyboardInterrupt) and arguments.verb in ("fit", "cohort"):
            message += "; run the same command with --resume to carry on"
        if process.launcher_rank() == 0:  # the verbs raise on all ranks or on none
            print(message, file=sys.stderr)
        return status
    finally:
        gc.freeze()  # the process is about to end, and need not look through its imports for garbage first


def _run(arguments: Namespace, petsc_options: list[str]) -> int:
    from feglio.cli.console import Console

    console = Console(silent=process.launcher_rank() > 0)
    signals = StopSignals()
    signals.install()
    if arguments.verb == "check":
        console.findings(feglio.check(arguments.case, arguments.out, overwrite=arguments.overwrite), arguments.out)
        return 0
    if arguments.verb == "table":
        console.table(feglio.table(arguments.results, arguments.out, overwrite=arguments.overwrite), arguments.out)
        return 0
    verb = getattr(feglio, arguments.verb)
    given = {key: value for key, value in vars(arguments).items() if key != "verb"}
    with console.progress() as progress:
        result = verb(**given, progress=signals.guard(progress))
    if not isinstance(result, feglio.Result):
        return console.of_many_patients(result, arguments.out)
    console.result(result, arguments.out)
    unread = [word for word in petsc_options if PETSC_OPTION.fullmatch(word)]
    if "mesh" in result.summary:
        from feglio.runtime import petsc

        unread = petsc.find_unread_options(petsc_options)
    console.warn([f"no solver read the option {option}; check its spelling" for option in unread])
    return 0 if result.converged else 3
