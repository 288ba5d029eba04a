"""What every solving verb does around its work: options, the result folder, the clock and progress."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from feglio.case.archive import Archive
from feglio.case.schema import Case
from feglio.case.study import Study
from feglio.parallel import on_root
from feglio.petsc import options, own_errors
from feglio.prediction.job import Job
from feglio.results.folder import Destination

type Out = str | os.PathLike[str] | None
type Say = Callable[[str], None]

OUTPUTS = ("result.json", "model.json", "model.vtu", "report.html", "slices.png", "l_curve.png", "inputs/*")
MAPS = (
    *(f"{kind}_day*.nii.gz" for kind in ("concentration", "margin", "probability")),
    "relative_proliferation.nii.gz",
)
MAPS += tuple(f"target_{name}.nii.gz" for name in ("uniform", "same_volume", "coverage"))


class Claim(NamedTuple):
    """Only rank 0 has a `destination`, and only it is heard."""

    comm: MPI.Intracomm
    destination: Destination | None
    say: Say


@dataclass
class Run(Job):
    archive: Archive
    destination: Destination | None


@contextlib.contextmanager
def claimed(out: Out, overwrite: bool, progress: Say | None, *more_outputs: str) -> Iterator[Claim]:
    """Make sure of the result folder, before any work is done."""
    comm, destination = MPI.COMM_WORLD, None
    with contextlib.ExitStack() as stack:

        def claim() -> None:
            nonlocal destination
            if out is not None:
                destination = stack.enter_context(contextlib.closing(Destination(Path(out))))
                destination.require_free(overwrite, OUTPUTS + MAPS + more_outputs)

        on_root(comm, claim)
        yield Claim(comm, destination, progress if progress and comm.rank == 0 else lambda _: None)


@contextlib.contextmanager
def running(case: Case, claim: Claim, petsc_options: Mapping[str, Any] | None) -> Iterator[Run]:
    """Read the case's images, and copy them into the result before anything is solved."""
    (comm, destination, say), started = claim, time.perf_counter()
    study = Study(case, machines=len(set(comm.allgather(MPI.Get_processor_name()))))
    archive = Archive(case)
    on_root(comm, lambda: archive.write(destination.staging) if destination else None)
    # The dense algebra is small, and BLAS threads that spin between its calls would starve the kernel's.
    with options(petsc_options or {}), own_errors(), threadpool_limits(1, "blas"):
        yield Run(study, comm, say, started, archive, destination)
