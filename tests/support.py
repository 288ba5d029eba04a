"""Small media and processes for the tests."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Volume
from feglio.pde.discretisation.fem.diffusion import FiniteElements
from feglio.pde.discretisation.spectral.reference import PseudoSpectral
from feglio.pde.model import tensors
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium
from feglio.runtime.petsc import MPI

ROOT = Path(__file__).parents[1]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def rough_medium(shape, brain=None):
    """Random tissue and full tensors on unequal spacings. A tenth of the cells are no brain, unless it is given."""
    random, dimension = np.random.default_rng(0), len(shape)
    brain = random.random(shape) > 0.1 if brain is None else brain
    white, roots = random.random(shape), random.normal(0, 0.5, (*shape, dimension, dimension))
    box = Box((0.0,) * dimension, (1.0, 1.3, 0.8)[:dimension], shape)
    return Medium.of_tissue(box, brain * white, brain * (1 - white), 5, tensors.pack(roots @ roots.swapaxes(-1, -2)))


def discretised(medium, kind, **options):
    if kind == "spectral":
        return contextlib.closing(PseudoSpectral(medium, **options))
    return contextlib.closing(FiniteElements(medium, MPI.COMM_SELF, kind, **options))


def like(image, values):
    return nib.Nifti1Image(np.asarray(values, np.float32), image.affine)


def every_treatment(target):
    """Tables for a target whose scans are 200 days or more apart: of each kind, and before its first scan too."""
    first = target.truth[0]
    tumour, across = first.get_fdata() > 0.3, np.indices(first.shape)[0]
    return {
        "surgery": [{"day": 60, "cavity": like(first, tumour & (across > across[tumour].mean()))}],
        "radiotherapy": [{"day": 90, "fractions": 10, "dose": like(first, 5 + 15 * across / across.max())}],
        "chemotherapy": [{"day": -30, "cycles": 4, "cycle_days": 40, "days_on": 3}],
    }


def environment(**more):
    """That of the tests, less what a started MPI leaves in it."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("PMI", "OMPI_", "PETSC_OPT"))}
    return kept | {"PATH": PATH} | more


def run(*words, ranks=1, cwd=None, **variables):
    launcher = [shutil.which("mpiexec", path=PATH), "-n", ranks] if ranks > 1 else []
    return subprocess.run(
        [str(word) for word in (*launcher, *words)],
        capture_output=True,
        errors="replace",
        timeout=300,
        cwd=cwd,
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
    )


def command(*words, **options):
    return run(sys.executable, "-m", "feglio", *words, **options)


def opened(browser, folder, **device):
    """Open a folder's report as a file, in a tab of its own."""
    page = browser.new_context(**device).new_page()
    page.on("pageerror", lambda error: pytest.fail(str(error)))
    page.goto((folder / "report.html").as_uri())
    return page


def difference(first, second):
    """The largest gap between two results' concentrations, on any day."""
    assert first.days == second.days
    pairs = ((nib.as_closest_canonical(result.concentration(day)) for result in (first, second)) for day in first.days)
    return max(np.abs(one.get_fdata() - other.get_fdata()).max() for one, other in pairs)


def uncropped(scan, values):
    """An array of a scan, on all the voxels of its image."""
    return resample(Volume(values, scan.grid), scan.whole).astype(values.dtype)
