"""Which files in a folder feglio wrote, and nobody has changed since. Only those may be replaced."""

import hashlib
import json
import tomllib
from pathlib import Path
from typing import Any

SUMMARY = "result.json"
STORED_CASE = "inputs/case.toml"
WRITING_TIME = 2.0  # seconds by which a file may be newer than the summary that was written just after it
FORMAT_1_TEMPLATE = "ab4165724ca848683534ffbf58cf07f9983e6094bc8a0cb3cf30746123834410"  # the demo's case.toml


def digest(path: Path) -> str:
    """Return the file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_index(summary: Any, folder: Path, index: str = SUMMARY) -> None:
    """Add the folder's files and their hashes to the summary, and write it last of all."""
    summary["files"] = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    summary["sha256"] = {name: digest(folder / name) for name in summary["files"]}
    (folder / index).write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")


def own_summary(folder: Path, index: str = SUMMARY) -> dict[str, Any] | None:
    """Return the `index` that lists the folder's files, if it is feglio's."""
    try:
        summary = json.loads((folder / index).read_text(encoding="utf-8"))
        return summary if "feglio" in summary["versions"] and isinstance(summary["files"], list) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def unchanged_files(folder: Path, index: str = SUMMARY) -> set[str]:
    """Return the names of the index, and of the files that it lists and that still have their hashes."""
    if (summary := own_summary(folder, index)) is None:
        return set()
    paths = {name: folder / name for name in summary["files"]}
    present = [name for name, path in paths.items() if path.is_file() and path.resolve() == folder / name]
    if "sha256" in summary:
        return {index, *(name for name in present if summary["sha256"].get(name) == digest(paths[name]))}
    return {SUMMARY, *(name for name in present if _looks_unchanged(name, folder, summary))}


def _looks_unchanged(name: str, folder: Path, summary: dict[str, Any]) -> bool:
    """Format 1 kept the hashes of its inputs alone, so its maps and figures are judged by their dates."""
    digests = {entry["copy"]: entry["sha256"] for entry in summary["inputs"]} | {"case.toml": FORMAT_1_TEMPLATE}
    if name in digests:
        return digest(folder / name) == digests[name]
    if name == STORED_CASE:
        try:
            return tomllib.loads((folder / name).read_text(encoding="utf-8")) == summary["settings"]
        except ValueError:
            return False
    return (folder / name).stat().st_mtime <= (folder / SUMMARY).stat().st_mtime + WRITING_TIME
