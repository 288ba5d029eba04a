"""The weak forms of diffusion and of the mass, and their compilation by FFCx.

    s(c, v) = int grad v . K grad c dx,        m(c, v) = int w c v dx

c is the concentration, v a test function, K(x) a finite-element coefficient in mm2/day, and w the weight of the mass.
No boundary term appears, so no flux leaves the mesh (Eq. 3).
"""

import contextlib
import functools
import hashlib
import os
import shutil
import sys
import sysconfig
from pathlib import Path
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError, missing_solver_error
from feglio.pde.model import tensors
from feglio.runtime.compiler import build_in_cache, cache_folder, require_compiler
from feglio.runtime.petsc import MPI
from feglio.runtime.ranks import run_on_each_rank

try:
    import basix.ufl
    import cffi
    import ffcx
    import ufl
    from dolfinx import fem, geometry, jit, mesh
except ImportError as error:
    raise missing_solver_error(error) from None

# The other modules take them from here, where their absence is explained.
__all__ = ["basix", "fem", "geometry", "mesh", "ufl"]


def stiffness_form(diffusivity: Any, concentration: Any, test: Any, dx: Any) -> Any:
    """Return the integral of grad(test) . K grad(concentration), where K is a scalar or a tensor."""
    return ufl.inner(diffusivity * ufl.nabla_grad(concentration), ufl.nabla_grad(test)) * dx


def mass_form(weight: Any, concentration: Any, test: Any, dx: Any) -> Any:
    """Return the weighted integral of concentration times test. A concentration of 1 gives the lumped mass."""
    return weight * ufl.inner(concentration, test) * dx


def cellwise(domain: Any, values: Array) -> Any:
    """Return a coefficient that is constant in each cell, from a row of `values` for each of the rank's cells."""
    function = fem.Function(fem.functionspace(domain, ("DG", 0, values.shape[1:])))
    function.x.array[:] = values.ravel()
    return function


def cell_centres(domain: Any) -> Array:
    """Return the cells' centres, in the order in which `cellwise` takes values."""
    return fem.functionspace(domain, ("DG", 0)).tabulate_dof_coordinates()[:, : domain.geometry.dim]


def box_stiffness(domain: Any, packed: Array) -> tuple[Any, Array]:
    """Return the compiled form of Q1 elements for a packed tensor in each cell, and where its nodes lie."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    diffusivity, dx = cellwise(domain, tensors.unpack(packed)), ufl.dx(degree=2)
    form = compile_form(stiffness_form(diffusivity, ufl.TrialFunction(space), ufl.TestFunction(space), dx))
    return form, space.tabulate_dof_coordinates()[:, : domain.geometry.dim]


def compile_form(form: Any) -> Any:
    """Compile a form on each rank by itself. DOLFINx would share the work, but turn any failure into a RuntimeError."""
    return run_on_each_rank(form.ufl_domain().ufl_cargo().comm, lambda: _compiled(form))


def _compiled(form: Any) -> Any:
    """Each form has a folder of its own in the cache, which appears whole, so FFCx never meets a lock."""
    build = [sysconfig.get_config_var(name) for name in ("SOABI", "CFLAGS")]
    identity = (
        form.signature(),
        ffcx.__version__,
        ufl.__version__,
        ffcx.get_options(),
        jit.get_options() | {"cache_dir": 0},
        build,
    )
    entry = f"form-{hashlib.sha256(repr(identity).encode()).hexdigest()[:16]}"
    if os.path.isdir(cache_folder() / entry):
        with contextlib.suppress(ImportError):
            return fem.form(form, jit_options={"cache_dir": cache_folder() / entry}, jit_comm=MPI.COMM_SELF)
        shutil.rmtree(cache_folder() / entry, ignore_errors=True)  # It will not load, and would keep a new one out.
    header = Path(sysconfig.get_path("include")) / "Python.h"
    with build_in_cache(entry) as folder:
        compiler = require_compiler()
        try:
            return fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF)
        except cffi.VerificationError as error:
            if " " in sys.prefix and sys.prefix in sysconfig.get_config_var("CFLAGS"):
                raise InputError(
                    f"{sys.prefix} has a space in its path, where conda's compiler cannot build a form; "
                    "make the environment in another folder"
                ) from None
            if header.exists():
                raise InputError(
                    f"{compiler[0]} could not build a form ({error}); name a working compiler in CC"
                ) from None
            raise InputError(
                f"Python's headers are missing ({header}), and feglio compiles its forms on first use; "
                "install them (Debian or Ubuntu: apt install python3-dev; Fedora: dnf install python3-devel)"
            ) from None


def box_mesh(spacing: tuple[float, ...], shape: tuple[int, ...], comm: MPI.Intracomm = MPI.COMM_SELF) -> Any:
    """Return hexahedra, or quadrilaterals in 2D, from the origin."""
    corners = [np.zeros(len(shape)), np.multiply(spacing, shape)]
    if len(shape) == 2:
        return mesh.create_rectangle(comm, corners, list(shape), mesh.CellType.quadrilateral)
    return mesh.create_box(comm, corners, list(shape), mesh.CellType.hexahedron)


@functools.lru_cache(maxsize=16)
def cell_matrices(spacing: tuple[float, ...]) -> Array:
    """Return one cell's stiffness for a unit of each packed component of K, with its corners in row-major order.

    The cells of a box are congruent and the form is linear in K, so these give the matrix of every cell.
    """
    domain, matrices = box_mesh(spacing, (1,) * len(spacing)), []
    for unit in np.eye(len(tensors.identity(len(spacing)))):
        form, nodes = box_stiffness(domain, unit[:, None])
        order = np.lexsort(np.rint(nodes / spacing).T[::-1])
        matrices.append(fem.assemble_matrix(form).to_dense()[np.ix_(order, order)])
    return np.array(matrices)
