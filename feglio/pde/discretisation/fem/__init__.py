"""Discretise by finite elements, on a penalised box or on any mesh. No other package imports DOLFINx."""

import feglio.runtime.petsc  # noqa: F401  (PETSc and MPI must be up before DOLFINx loads)
