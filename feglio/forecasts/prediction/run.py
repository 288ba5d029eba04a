"""One run of a solving verb: its study, its ranks, its timer, and where it reports and saves."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

    from feglio.cases.study.sizes import SizeStudy
    from feglio.cases.study.study import Study
    from feglio.pde.growth.spaces import Spaces


@dataclass
class Run[S: "Study | SizeStudy"]:
    """A study and its ranks. `started` is the reading of `time.perf_counter` at the run's start."""

    study: S
    comm: "MPI.Intracomm"
    say: Callable[[str], None]
    save: Callable[[dict[str, Any]], None]
    """The keeper of a fit's checkpoint. Every rank must say and save the same things."""
    started: float
    solving: float = field(default=0.0, init=False)

    @property
    def spaces(self) -> "Spaces":
        """Return the discretisations that the case asks for."""
        from feglio.pde.growth.spaces import Spaces

        mesh = self.study.case.mesh
        return Spaces(mesh.method, mesh.operator, self.comm, own_steps=mesh.time_step is None)

    @contextlib.contextmanager
    def solve(self) -> Iterator[None]:
        """Count the time spent inside as solving."""
        if self.comm.size > 1:
            self.comm.Barrier()
        start = time.perf_counter()
        try:
            yield
        finally:
            self.solving += time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        return {"setup": time.perf_counter() - self.started - self.solving, "solve": self.solving}
