"""What a fit makes of an earlier run into its folder."""

from enum import Enum, auto
from pathlib import Path
from typing import Any

from feglio.api.output import Output
from feglio.cases.case.archive import Archive
from feglio.errors import InputError
from feglio.output.results.folder import Destination
from feglio.output.results.ownership import SUMMARY
from feglio.output.results.result import load, stored_run_of
from feglio.runtime.ranks import run_on_root
from feglio.version import __version__


class Earlier(Enum):
    """The ways to treat an earlier run in the same folder.

    Resuming leaves the same, converged fit as it is.
    """

    REFUSE = auto()
    REPLACE = auto()
    RESUME = auto()
    RESUME_OR_REPLACE = auto()
    REFRESH = auto()
    """This serves a cohort: the same fit stays even if unconverged, and a checkpoint of other inputs is dropped."""


def find_earlier_run(earlier: Earlier, output: Output) -> dict[str, Any] | Path:
    """Return the checkpoint to go on from, which may be a new one, or the folder if it holds
    this very fit, finished.
    """
    found = run_on_root(output.comm, lambda: _read_earlier_run(earlier, output.destination, output.archive))
    return found or new_checkpoint(output.archive)


def _read_earlier_run(
    earlier: Earlier, destination: Destination | None, archive: Archive
) -> dict[str, Any] | Path | None:
    if earlier in (Earlier.REFUSE, Earlier.REPLACE):
        return None
    if destination is None:
        raise InputError("resume: there is no folder to resume from; give out")
    checkpoint = destination.read_checkpoint()
    if checkpoint and (change := _describe_change(checkpoint, archive)):
        if earlier is not Earlier.REFRESH:
            raise InputError(f"--resume: {change}; run without --resume")
        checkpoint = None
    if not destination.has_result:
        return checkpoint
    try:
        result = load(destination.folder)
    except InputError:
        if earlier is Earlier.REFRESH:  # a part of it is missing
            return checkpoint
        raise
    stored = model["checkpoint"] if (model := stored_run_of(result).model) else {}
    if stored.get("fingerprint") == archive.fingerprint:
        finished = result.converged or earlier is Earlier.REFRESH
        if checkpoint is None and finished and result.summary["settings"] == archive.settings:
            return destination.folder
        checkpoint = checkpoint or (None if _describe_change(stored, archive) else stored)
    if earlier is Earlier.RESUME:
        raise InputError(f"--out {destination.folder}: resuming would replace its {SUMMARY}; add --overwrite")
    return checkpoint


def new_checkpoint(archive: Archive) -> dict[str, Any]:
    return {"fingerprint": archive.fingerprint, "version": __version__}


def _describe_change(checkpoint: dict[str, Any], archive: Archive) -> str | None:
    if (version := checkpoint.get("version", "0.1.0")) != __version__:
        return f"feglio {version} began this fit, and this is {__version__}"
    if checkpoint["fingerprint"] != archive.fingerprint:
        return "the case or its images have changed since the fit was begun"
    return None
