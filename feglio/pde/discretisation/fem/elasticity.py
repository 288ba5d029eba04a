"""Linear elasticity of a head with a pressure p in its tumour, by Q1 elements, under the options prefix `elasticity_`.

    div sigma(u) = grad p,    sigma = lambda tr(e) I + 2 mu e,    e = sym(grad u),    u = 0 on the skull

The displacement u is in mm, and p and Lame's moduli in kPa. The skull is penalised: beyond it a stiff spring holds u
to 0, so the mesh need not follow it.
"""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import SolverError
from feglio.pde.discretisation.fem.assembly import assembled, owned, owned_sums, set_owned
from feglio.pde.discretisation.fem.forms import basix, cell_centres, cellwise, compile_form, fem, mesh, ufl
from feglio.pde.model.box import Box
from feglio.runtime.petsc import PETSc, configure, options

PREFIX = "elasticity_"
SPRING = 100.0  # kPa/mm2: it gives way by a ten-thousandth of what tissue does over the width of a head
ELASTICITY_TOLERANCE = 1e-4  # of the residual: a hundredth of a mm
# Smoothed aggregation that coarsens fast, since the hierarchy serves only a few solves.
MULTIGRID = {"pc_gamg_aggressive_square_graph": False, "pc_gamg_agg_nsmooths": 1, "mg_levels_ksp_max_it": 1}


class Elasticity:
    """The solver on any mesh. The arrays hold a value for each of the rank's cells."""

    def __init__(self, domain: Any, lame: Array, shear: Array, spring: Array) -> None:
        self.space = fem.functionspace(domain, ("Lagrange", 1, (3,)))
        u, v, dx = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.dx(degree=2)
        lambda_, mu, held = (cellwise(domain, each) for each in (lame, shear, spring))
        stress = lambda_ * ufl.div(u) * ufl.Identity(3) + 2 * mu * ufl.sym(ufl.grad(u))
        self.matrix = assembled((ufl.inner(stress, ufl.grad(v)) + held * ufl.inner(u, v)) * dx).matrix
        self._pressure = cellwise(domain, np.zeros(len(lame)))
        self._load = compile_form(self._pressure * ufl.div(v) * dx)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.matrix.setNearNullSpace(self._rigid_body_modes())
        self.ksp = PETSc.KSP().create(domain.comm)
        self.ksp.setOptionsPrefix(PREFIX)
        self.ksp.setOperators(self.matrix)
        self.ksp.setType("cg")
        self.ksp.getPC().setType("gamg")
        self.ksp.setTolerances(rtol=ELASTICITY_TOLERANCE, max_it=500)

    def load(self, pressure: Array) -> Any:
        """Return the Vec of the integrals of p div v."""
        self._pressure.x.array[:] = pressure
        (vector := self.matrix.createVecLeft()).array_w[:] = owned_sums(self._load)
        return vector

    def solve(self, load: Any) -> Any:
        """Return the displacement as a Function."""
        solution = load.duplicate()
        with configure(PREFIX), options({PREFIX + name: value for name, value in MULTIGRID.items()}, override=False):
            if not self.ksp.getIterationNumber():
                self.ksp.setFromOptions()
            self.ksp.solve(load, solution)
        if self.ksp.getConvergedReason() < 0:
            raise SolverError(f"mass_effect: the elastic solve failed; -{PREFIX}ksp_converged_reason shows why")
        return set_owned(fem.Function(self.space), solution.array_r)

    def close(self) -> None:
        self.ksp.destroy()
        self.matrix.destroy()

    def _rigid_body_modes(self) -> Any:
        places = self.matrix.createVecRight()
        places.array_w[:] = self.space.tabulate_dof_coordinates().ravel()[: places.local_size]
        return PETSc.NullSpace().createRigidBody(places)


class BoxElasticity:
    """The solver on the `meshed` cells of a box, with arrays over the whole box on every rank."""

    def __init__(self, box: Box, meshed: Array, moduli: tuple[Array, Array, Array], comm: Any) -> None:
        self._box, self._nodes = box, tuple(np.add(box.shape, 1))
        corners = np.argwhere(meshed)[: None if comm.rank == 0 else 0, None] + np.array([*np.ndindex(2, 2, 2)])[:, ::-1]
        used, cells = np.unique(np.ravel_multi_index(tuple(corners.T), self._nodes).T, return_inverse=True)
        points = box.position(np.transpose(np.unravel_index(used, self._nodes)) - 0.5)
        element = ufl.Mesh(basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,)))
        domain = mesh.create_mesh(comm, np.ascontiguousarray(cells, np.int64), element, np.ascontiguousarray(points))
        self._cells = tuple(np.rint(box.index(cell_centres(domain))).astype(int).T)
        self._solver = Elasticity(domain, *(each[self._cells] for each in moduli))

    def displacement(self, pressure: Array) -> Array:
        """Return u at the box's nodes, with its components first."""
        solved = owned(self._solver.solve(self._solver.load(pressure[self._cells]))).reshape(-1, 3)
        space, found = self._solver.space, np.zeros((*self._nodes, 3))
        nodes = np.rint(self._box.index(space.tabulate_dof_coordinates()[: len(solved)]) + 0.5).astype(int)
        found[tuple(nodes.T)] = solved
        return np.moveaxis(space.mesh.comm.allreduce(found), -1, 0).astype(np.float32, "C")

    def close(self) -> None:
        self._solver.close()
