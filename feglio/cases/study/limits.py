"""Refuse a job that is too large before anything is allocated for it."""

import math
import platform
import resource
from dataclasses import dataclass
from pathlib import Path

import psutil

from feglio.errors import InputError
from feglio.pde.model.box import Box
from feglio.runtime.process import return_freed_memory
from feglio.runtime.slabs import Sharing

LARGEST_BOX = 400**3  # cells
MOST_STEPS = 100_000
BYTES_A_CELL = {"stencil": 900, "assembled": 2500}  # peak use, with a checkpointed trajectory
BYTES_A_DAY = 80  # more for each cell and output day
COPIED_A_CELL = 150  # of BYTES_A_CELL: the whole box's tissue and scans, which every rank holds, as it does the days
BYTES_A_PROCESS = 300_000_000  # the libraries and the coarse model
DENSE_MATRICES = 12  # the Hessians and priors over a basis that a fit holds at once
PROC = Path("/proc/self")
CGROUPS = Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Ranks:
    """How many share a job, and how many of those share this machine."""

    everywhere: int = 1
    here: int = 1

    @classmethod
    def of(cls, comm: Sharing) -> "Ranks":
        machines = comm.allgather(platform.node()) if comm.size > 1 else [platform.node()]
        return cls(comm.size, machines.count(platform.node()))


def available_memory() -> int:
    """Return the least of this machine's free memory and of what each enclosing cgroup has left, in bytes."""
    limits = [psutil.virtual_memory().available]
    for folder in _cgroups():
        for name in ("memory.max", "memory.limit_in_bytes"):
            if (limit := _text(folder / name).strip()).isdigit():
                usage = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
                limits.append(int(limit) - int(usage.get("anon") or usage.get("total_rss") or 0))
    return max(min(limits), 1)


def memory_needed(box: Box, operator: str, days: int, ranks: Ranks | None = None) -> float:
    """Return the bytes that one rank needs."""
    dealt = (BYTES_A_CELL[operator] - COPIED_A_CELL) / (ranks or Ranks()).everywhere
    return box.cells * (dealt + COPIED_A_CELL + BYTES_A_DAY * days)


def require_room(box: Box, operator: str, days: int, ranks: Ranks) -> None:
    """Refuse a box that is too large to solve on, and name a resolution that would do."""
    excess, cause = _excess(memory_needed(box, operator, days, ranks), ranks)
    for_days = BYTES_A_DAY * days * box.cells / memory_needed(box, operator, days, ranks)
    if excess > 1 and for_days > 0.5 and (fewer := int(0.9 * days * (1 - (1 - 1 / excess) / for_days))) > 0:
        raise InputError(
            f"forecast: {days:,} days of maps are too many, since the job {cause}; ask for at most {fewer:,}. "
            "The result's volume_curve has the volumes between them"
        )
    if box.cells > LARGEST_BOX:
        excess = max(excess, box.cells / LARGEST_BOX)
        cause = "is past the limit of 400^3 cells"
    if excess > 1:
        fitting = math.ceil(21 * (box.cell_volume * excess) ** (1 / box.dimension)) / 20
        raise InputError(
            f"mesh.resolution: a box of {' x '.join(map(str, box.shape))} cells {cause}; "
            f"set mesh.resolution = {fitting:g}, or a smaller mesh.box{', or use fewer ranks' * (ranks.here > 1)}"
        )


def require_room_for_basis(region: float, spacing: float, dimension: int, ranks: Ranks) -> None:
    """Refuse a basis that is too large, of Gaussians `spacing` mm apart in a `region` of so many mm3, or mm2."""
    gaussians = region / spacing**dimension
    excess, cause = _excess(8 * DENSE_MATRICES * gaussians**2, ranks)
    if excess > 1:
        fitting = math.ceil(11 * spacing * excess ** (1 / (2 * dimension))) / 10
        raise InputError(
            f"fit.basis_spacing: {spacing:g} mm makes {gaussians:.0f} Gaussians, whose Hessian {cause}; "
            f"set fit.basis_spacing = {fitting:g} or more, or remove it"
        )


def _excess(by_each: float, ranks: Ranks) -> tuple[float, str]:
    """Return how many times too large a job is, and the words for that."""
    if ranks.here * (by_each + BYTES_A_PROCESS) > available_memory():
        return_freed_memory()
    budgets = [(ranks.here * by_each, max(available_memory() - (ranks.here - 1) * BYTES_A_PROCESS, 1))]
    for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (own := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            budgets.append((by_each, max(own - getattr(psutil.Process().memory_info(), used, 0), 1)))
    needed, available = max(budgets, key=lambda pair: pair[0] / pair[1])
    return needed / available, f"needs about {needed / 1e9:.1f} GB, and {available / 1e9:.1f} GB of memory is available"


def _cgroups() -> list[Path]:
    """Return this process's own memory cgroup and all that enclose it, as a batch system nests them."""
    folders = [CGROUPS, CGROUPS / "memory"]
    for line in _text(PROC / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own = Path(path.lstrip("/"))
            folders += [CGROUPS / ("memory" if controllers else "") / level for level in (own, *own.parents)]
    return folders


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
