"""A case's own copy inside a result folder, and the hashes that identify its inputs."""

import gzip
import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import tomli_w

from feglio.cases.case.base import IMAGE_KEYS
from feglio.cases.case.schema import Case
from feglio.course import population
from feglio.errors import InputError
from feglio.images.imaging.volume import Source, forms_of

FOLDER = "inputs"
AFTER_THE_FIT = ("forecast", "margins", "prescription", "output")  # the tables that no fit depends on


class Archive:
    """An archive is the copy of a case that a result keeps.

    `settings` is the case with every default filled in, and its images named as their copies are.
    """

    def __init__(self, case: Case) -> None:
        self._contents: dict[str, Path | bytes] = {}
        self.inputs: list[dict[str, str]] = []
        self.settings = case.model_dump(exclude_none=True)
        for label, table in _tables(self.settings):
            for key in [key for key in table if key in IMAGE_KEYS and not isinstance(table[key], float | bool)]:
                table[key] = self._add(Source(f"{label}.{key}", table[key]))
        if isinstance(file := case.model.population, Path):
            population.read(file)  # a bad one is refused in its own words
            self._keep("model.population", "population.toml", file)
            self.settings["model"]["population"] = "population.toml"
        self.settings = json.loads(json.dumps(self.settings, default=str))

    @property
    def fingerprint(self) -> str:
        """Return a hash that changes with anything that a fit depends on."""
        deciding = {name: table for name, table in self.settings.items() if name not in AFTER_THE_FIT}
        return hashlib.sha256(json.dumps([deciding, [entry["sha256"] for entry in self.inputs]]).encode()).hexdigest()

    @property
    def originals(self) -> list[Path]:
        """Return the user's own files that are copied."""
        return [content for content in self._contents.values() if isinstance(content, Path)]

    def require_same(self, summary: Mapping[str, Any], case_name: str) -> None:
        """Refuse a case that is not the one that a result was made from."""
        now, then = (
            {
                f"{label}.{key}": value
                for label, table in _tables(settings)
                if label not in AFTER_THE_FIT
                for key, value in table.items()
            }
            for settings in (self.settings, summary["settings"])
        )
        for key in (*then, *now):
            if now.get(key) != then.get(key):
                raise InputError(
                    f"{case_name}: {key} has changed from {then.get(key, 'nothing')} to {now.get(key, 'nothing')} "
                    "since the result was made; restore it, or run the changed case afresh"
                )
        for entry, stored in zip(self.inputs, summary["inputs"]):
            if entry["sha256"] != stored["sha256"]:
                raise InputError(
                    f"{entry['key']} ({entry['source']}): has changed since the result was made; restore it"
                )

    def write(self, folder: Path) -> None:
        """Make that folder, with the copies and a case file that names them."""
        folder.mkdir()
        (folder / "case.toml").write_text(tomli_w.dumps(self.settings), encoding="utf-8")
        for name, content in self._contents.items():
            if isinstance(content, Path):
                shutil.copyfile(content, folder / name)
            else:
                (folder / name).write_bytes(content)

    def _add(self, source: Source) -> str:
        stem = source.key.replace("[", "").replace("]", "").replace(".", "_")
        if not isinstance(source.image, Path):
            self._keep(source.key, f"{stem}.nii.gz", _as_file(source.image), source.origin or "memory")
            return f"{stem}.nii.gz"
        if source.key == "dti.eigen":
            from feglio.images.imaging.dti import eigen_files

            for part in eigen_files(source):
                self._keep_files(part, f"{stem}_{part.key[-2:]}")
            return stem
        return self._keep_files(source, stem)

    def _keep_files(self, source: Source, stem: str) -> str:
        """Keep an image's file, or both files of a pair."""
        for holder in nib.load(source.image).file_map.values():
            if (path := Path(holder.filename)).exists():
                self._keep(source.key, stem + _ending(path), path)
        return stem + _ending(source.image)

    def _keep(self, key: str, name: str, content: Path | bytes, origin: str = "") -> None:
        self._contents[name] = content
        if isinstance(content, Path):
            with content.open("rb") as file:
                origin = str(content)
                digest = hashlib.file_digest(file, "sha256")
        else:
            digest = hashlib.sha256(content)
        self.inputs.append({"key": key, "source": origin, "copy": f"{FOLDER}/{name}", "sha256": digest.hexdigest()})


def _tables(settings: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, table in settings.items():
        if isinstance(table, list):
            yield from ((f"{name}[{number}]", entry) for number, entry in enumerate(table, start=1))
        else:
            yield name, table


def _ending(path: Path) -> str:
    return "".join(path.suffixes[-2:] if path.suffix.lower() in (".gz", ".bz2", ".zst") else path.suffixes[-1:])


def _as_file(image: Any) -> bytes:
    values = np.asarray(image.dataobj)
    copy = nib.Nifti1Image(values if values.dtype == np.uint8 else values.astype(np.float32), image.affine)
    if forms := forms_of(image):
        copy.set_qform(forms.to_qform @ image.affine, forms.qform_code)
        copy.set_sform(image.affine, forms.sform_code)
    if isinstance(image.header, nib.Nifti1Header):
        copy.header["xyzt_units"] = image.header["xyzt_units"]
    return gzip.compress(copy.to_bytes(), 1, mtime=0)
