"""Result folders that appear whole or not at all, and never at the cost of an earlier result."""

import contextlib
import fcntl
import json
import os
import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from feglio.errors import InputError
from feglio.output.results.ownership import STORED_CASE, SUMMARY, digest, own_summary, unchanged_files

WORKSPACE = ".feglio-partial"
WORTH_SYNCING = 20.0  # seconds of work: less is soon redone after a power cut, and waiting for the disk would slow it


class Destination:
    """A destination is the folder that a result goes to.

    Files gather in `staging`, inside a hidden workspace that also holds the checkpoint of a fit. A new folder appears
    by one rename. In an existing one the old result gives way once the new is whole, the summary going first and coming
    last; files that feglio did not write, or that were changed, stay. A run killed meanwhile is completed by the next.
    """

    def __init__(self, folder: Path, index: str = SUMMARY) -> None:
        self._index, self._opened = index, time.monotonic()
        self.folder = Path(os.path.expanduser(folder)).resolve()
        inside = self.folder / WORKSPACE
        beside = self.folder.parent / f".{self.folder.name}{WORKSPACE}"
        self._workspace = inside if os.path.isdir(self.folder) and not os.path.isdir(beside) else beside
        self.staging = self._workspace / "staging"
        self._ready = self._workspace / "ready"
        self._checkpoint = self._workspace / "checkpoint.json"
        self._spared: set[str] = set()
        try:
            if self.folder.exists() and not self.folder.is_dir():
                raise InputError(f"--out {self.folder}: is a file; name a folder")
            self._workspace.mkdir(parents=True, exist_ok=True)
            self._lock = (self._workspace / "lock").open("w")
        except OSError as error:
            raise InputError(
                f"--out {self.folder}: cannot be written ({error.strerror}); name another folder"
            ) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise InputError(f"--out {self.folder}: another run is writing it; wait, or name another folder") from None
        except OSError:  # some cluster file systems have no locks
            pass
        if self._ready.exists():
            self._move_in()
        shutil.rmtree(self.staging, ignore_errors=True)
        self.staging.mkdir()

    @property
    def has_result(self) -> bool:
        return (self.folder / self._index).exists()

    def require_free(self, overwrite: bool, patterns: tuple[str, ...]) -> None:
        """Refuse a result that may not be replaced, and any file but feglio's own that one of ours would replace."""
        if self.has_result and (summary := own_summary(self.folder, self._index)) is None:
            raise InputError(
                f"--out {self.folder}: its {self._index} is not feglio's, or is damaged; name another folder"
            )
        if self.has_result and not overwrite:
            raise InputError(f"--out {self.folder}: holds a result already; name another folder, or add --overwrite")
        found = {str(path.relative_to(self.folder)) for pattern in patterns for path in self.folder.glob(pattern)}
        if foreign := found - unchanged_files(self.folder, self._index):
            name = min(foreign)
            cause = (
                "has been changed"
                if self.has_result and summary and name in summary["files"]
                else "is no part of a result"
            )
            raise InputError(
                f"--out {self.folder}: holds {name}, which {cause} and would be lost; move it, or name another folder"
            )

    def spare(self, paths: Sequence[Path]) -> None:
        """Keep the files that the run was given, even if an earlier result wrote them."""
        resolved = (Path(os.path.expanduser(path)).resolve() for path in paths)
        self._spared = {str(path.relative_to(self.folder)) for path in resolved if path.is_relative_to(self.folder)}
        for name in self._spared:
            if not (self.staging / name).exists():
                continue
            if name != STORED_CASE and digest(self.staging / name) != digest(self.folder / name):
                raise InputError(
                    f"--out {self.folder}: the result would replace {name}, which the case reads; name another folder"
                )
        self._spared = {name for name in self._spared if not (self.staging / name).exists()}

    def offer(self, name: str, text: str) -> bool:
        """Write a file for the user to edit, unless one of theirs has that name."""
        if free := not (self.folder / name).exists() or name in unchanged_files(self.folder, self._index):
            (self.staging / name).write_text(text, encoding="utf-8")
        return free

    def read_checkpoint(self) -> dict[str, Any] | None:
        """Return the checkpoint, or None if there is none or a crash of the machine left it damaged.

        The fit then starts afresh.
        """
        try:
            state = json.loads(self._checkpoint.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return state if isinstance(state, dict) else None

    def write_checkpoint(self, state: dict[str, Any]) -> None:
        """Replace the last checkpoint whole, or not at all."""
        draft = self._checkpoint.with_suffix(".draft")
        draft.write_text(json.dumps(state))
        if time.monotonic() > self._opened + WORTH_SYNCING:
            _sync(draft)
        draft.replace(self._checkpoint)

    def publish(self) -> None:
        """Make the staged files the folder's result."""
        for path in (*self.staging.rglob("*"), self.staging):
            _sync(path)
        if self.folder.exists():
            (self._workspace / "previous.json").write_text(
                json.dumps(sorted(unchanged_files(self.folder, self._index) - self._spared))
            )
            self.staging.rename(self._ready)
            self._move_in()
        else:
            self.staging.rename(self.folder)
        self._checkpoint.unlink(missing_ok=True)

    def close(self) -> None:
        """Leave nothing behind but what a later run can carry on from."""
        shutil.rmtree(self.staging, ignore_errors=True)
        self._lock.close()
        if not self._checkpoint.exists() and not self._ready.exists():
            shutil.rmtree(self._workspace, ignore_errors=True)

    def _move_in(self) -> None:
        if (previous := self._workspace / "previous.json").exists():
            for name in json.loads(previous.read_text()):
                (self.folder / name).unlink(missing_ok=True)
            previous.unlink()
        files = [path.relative_to(self._ready) for path in self._ready.rglob("*") if path.is_file()]
        for name in sorted(files, key=lambda name: str(name) == self._index):
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            if os.path.lexists(self.folder / name):  # the user made or changed it while the run went on
                aside = (self.folder / name).with_name(f"kept-{time.strftime('%Y%m%d-%H%M%S')}-{name.name}")
                (self.folder / name).rename(aside)
            (self._ready / name).replace(self.folder / name)
        shutil.rmtree(self._ready)


def finish_move(folder: Path, indices: Sequence[str] = (SUMMARY,)) -> None:
    """Complete the result in a folder, if a run was killed while it moved that in."""
    for ready in (folder / WORKSPACE / "ready", folder.parent / f".{folder.name}{WORKSPACE}" / "ready"):
        if os.path.isdir(ready):
            Destination(folder, next((name for name in indices if (ready / name).exists()), SUMMARY)).close()


def _sync(path: Path) -> None:
    """Put a file or a folder on the disk, lest a power cut keep its new name and lose its contents."""
    descriptor = os.open(path, os.O_RDONLY)
    with contextlib.suppress(OSError):  # not every file system can
        os.fsync(descriptor)
    os.close(descriptor)
