"""Where a run's words and files go: its lines of progress, its checkpoints, and its result folder."""

import contextlib
import functools
import os
from collections import ChainMap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from feglio.api.arguments import Out, Say
from feglio.cases.case.archive import FOLDER as INPUTS
from feglio.cases.case.archive import Archive
from feglio.cases.case.schema import Case
from feglio.errors import InputError, Misregistered
from feglio.forecasts.summary import Summary
from feglio.output.results.folder import Destination
from feglio.output.results.nifti import pack_map
from feglio.output.results.result import Result, write_result
from feglio.runtime.ranks import fail_together, run_on_each_rank, run_on_root
from feglio.runtime.threads import map_in_threads

if TYPE_CHECKING:
    from mpi4py import MPI

    from feglio.forecasts.prediction.maps import Maps

OUTPUTS = (
    "result.json",
    "model.json",
    "model.vtu",
    "model.pvd",
    "series/*",
    "course.svg",
    "report.html",
    "slices.png",
    "l_curve.png",
    "targets.dcm",
    "prescription.dcm",
    "inputs/*",
)
MAPS = (
    *(f"{kind}_day*.nii.gz" for kind in ("concentration", "margin", "probability", "chance_visible", "displacement")),
    "relative_proliferation.nii.gz",
    "risk.nii.gz",
    "prescription.nii.gz",
    *(f"target_{name}.nii.gz" for name in ("uniform", "same_volume", "coverage", "isoline")),
)


class Output:
    """An output takes a run's progress, its checkpoints and its result.

    Every rank makes the same calls, and rank 0 speaks and writes. It alone has a `destination`, if any has.
    """

    archive: Archive
    """The copy of the case, once that is stored."""

    def __init__(self, comm: "MPI.Intracomm", progress: Say | None, patient: str | None = None) -> None:
        self.comm, self._progress, self._patient = comm, progress, patient
        self.destination: Destination | None = None

    @classmethod
    @contextlib.contextmanager
    def opened(
        cls, case: Case | None, out: Out, overwrite: bool, progress: Say | None, patient: str | None = None
    ) -> Iterator["Output"]:
        """Make sure of the solver and of the result folder, before any work is done. Sizes alone need no solver.

        In a cohort, the report bears the name of its `patient`.
        """
        if case is None or case.outline_days:
            import feglio.runtime.petsc  # noqa: F401

        # The dense algebra is small. BLAS threads would starve the kernel's, and their number would change its sums.
        with fail_together() as comm, threadpool_limits(1, "blas"), contextlib.ExitStack() as stack:
            output = cls(comm, progress, patient)

            def claim() -> None:
                if out is not None:
                    output.destination = stack.enter_context(contextlib.closing(Destination(Path(out))))
                    output.destination.require_free(overwrite, OUTPUTS + MAPS)

            run_on_root(comm, claim)
            yield output

    def say(self, line: str) -> None:
        run_on_each_rank(self.comm, lambda: self._progress(line) if self._progress and self.comm.rank == 0 else None)

    def store(self, case: Case, case_file: object) -> None:
        """Copy a case's inputs into the folder, and spare the user's own files there."""
        self.archive = archive = run_on_each_rank(self.comm, lambda: Archive(case))

        def copy() -> None:
            if self.destination:
                archive.write(self.destination.staging / INPUTS)
                own = [Path(case_file)] if isinstance(case_file, str | os.PathLike) else []
                self.destination.spare([*archive.originals, *own])

        run_on_root(self.comm, copy)

    def save(self, checkpoint: dict[str, Any]) -> None:
        run_on_root(self.comm, lambda: self.destination.write_checkpoint(checkpoint) if self.destination else None)

    def offer(self, name: str, text: str) -> bool:
        """Add a file for the user to edit. It is False if one of theirs has that name."""
        return run_on_root(self.comm, lambda: self.destination is None or self.destination.offer(name, text))

    def publish(self, result: Result, maps: "Maps | None" = None) -> Result:
        """Write the result's folder, if one was asked for. Every rank's summary then lists its files."""
        result.summary |= {"inputs": self.archive.inputs, "settings": self.archive.settings}

        def write(shares: list[dict[str, bytes]]) -> Summary:
            assert self.destination is not None
            write_result(result, self.destination.staging, ChainMap(*shares))
            self.destination.publish()
            return result.summary

        if folder := run_on_root(self.comm, lambda: self.destination and self.destination.folder):
            self.say(f"writing {folder}")
            own = run_on_each_rank(self.comm, lambda: self._report_and_pack(result, maps))
            shares = self.comm.gather(own) if self.comm.size > 1 else [own]
            result.summary = run_on_root(self.comm, lambda: write(shares or []))
        return result

    def _report_and_pack(self, result: Result, maps: "Maps | None") -> dict[str, bytes]:
        """Return this rank's share of the maps' files. Rank 0 writes the report, and any others share the maps."""
        rank, others, packed = self.comm.rank, self.comm.size - 1, {}

        def report() -> None:
            from feglio.output.report import page

            assert self.destination is not None
            page.write(result.summary, maps, self.destination.staging, self._patient)

        def pack(name: str) -> None:
            packed[name] = pack_map(result.image(name))

        packing = [functools.partial(pack, name) for name in result.maps]
        tasks = packing[rank - 1 :: others] if rank else [report, *(() if others else packing)]
        map_in_threads(lambda task: task(), tasks)
        return packed


@contextlib.contextmanager
def draw_failed_registration(folder: Path | None) -> Iterator[None]:
    """Draw a registration that fails into a folder, and say so in its message."""
    try:
        yield
    except Misregistered as error:
        if folder is None:
            raise InputError(f"{error}. With --out, feglio check draws it") from None
        from feglio.output.report import overlay

        folder.mkdir(parents=True, exist_ok=True)
        overlay.write_failure(error.images, folder / overlay.FAILURE)
        raise InputError(f"{error}. See {folder / overlay.FAILURE}") from None
