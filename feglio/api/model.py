"""The growth model itself, for users' own losses, optimisers and samplers."""

import contextlib
import math
import numbers
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from feglio.api.arguments import Options, require_rising
from feglio.api.sweeps import require_concentration, require_few, sweep_back
from feglio.arrays import Array, ratio
from feglio.cases.case.reading import CaseLike, read_case
from feglio.cases.preparation.prepared_case import prepare_case
from feglio.cases.study.study import Study
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.images.imaging.volume import Source, read
from feglio.pde.discretisation.fem.diffusion import DEFECT_CORRECTIONS, FiniteElements
from feglio.pde.discretisation.krylov import PREFIX, STUDY_TOLERANCE
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.controls import Controls, integrals, rate_names, step_counts
from feglio.pde.growth.spaces import Mesh, Spaces
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trajectory import Trajectory
from feglio.pde.model.medium import Medium
from feglio.pde.model.rates import PROLIFERATION, WHITE
from feglio.pde.model.treatment import Treatment
from feglio.runtime.petsc import MPI, options, translate_petsc_errors

if TYPE_CHECKING:
    from feglio.api.elements import FiniteElementModel

type Loss = Callable[[Array], tuple[float, Array]]
type RatesOrMaps = Mapping[str, float | Array]


class Model:
    """Grow an untreated tumour in a case's anatomy, for your own loss, optimiser or sampler.

    It runs in one process, on the fast kernel unless the case asks for another. Every map is an array on its grid.

    Parameters
    ----------
    case : path or mapping
        A case with at least one image, and no treatment after it. Its rates are not used.
    margin : float
        How far the grid reaches beyond the visible tumour in mm, unless the case has a ``mesh.box``.
    petsc_options : mapping, optional
        PETSc's options for this model's solves, such as ``{"diffusion_ksp_rtol": 1e-8}``.

    Attributes
    ----------
    affine : numpy.ndarray
        From a voxel's index to the world, in mm of RAS.
    brain : numpy.ndarray
        The mask of the brain on the grid.
    rate_names : tuple of str
        The rates that it needs: the proliferation in 1/day, and diffusivities in mm2/day.

    Raises
    ------
    InputError
        If the case cannot be read, has no image, or has treatment.

    Examples
    --------
    >>> model = feglio.Model(case, margin=20)
    >>> model.rate_names
    ('proliferation', 'white_diffusivity')
    """

    def __init__(self, case: CaseLike, margin: float = 30.0, petsc_options: Options = None) -> None:
        settings = read_case(case)
        if not settings.outline_days:
            raise InputError("scan: sizes alone have no grid; give a scan that is an image")
        if not 0 <= margin < math.inf:
            raise InputError(f"margin: is {margin}; give the mm that the grid reaches beyond the tumour")
        study = Study(prepare_case(settings), MPI.COMM_SELF)
        with options(petsc_options or {}), translate_petsc_errors():
            study.push_anatomy()
        self._box, self._frame, self._settings = study.box(margin), study.frame, settings.mesh
        site = study.site(self._box)
        if site.treatment:
            raise InputError("the case: has treatment after its first scan, which a Model does not know; remove it")
        self._medium, self._options = site.medium, dict(petsc_options or {})
        self._kept: tuple[dict[str, Array], Mesh] | None = None
        grid = study.frame.grid(self._box)
        self.affine: Array = grid.affine
        self.brain: Array = site.medium.brain.reshape(grid.shape) > 0
        self.rate_names: tuple[str, ...] = tuple(rate_names(site.medium))

    def onto_grid(self, image: Any) -> Array:
        """Return an image or a finite-element function as a map.

        Parameters
        ----------
        image : nibabel image, path or dolfinx.fem.Function
            An image on any grid, or a Function on the mesh of `finite_elements`, which all of its ranks must pass.

        Returns
        -------
        numpy.ndarray
            The mean in each voxel of the grid.

        Raises
        ------
        InputError
            If the image cannot be read.

        Examples
        --------
        >>> initial = 0.5 * model.onto_grid(outline)
        >>> initial.shape == model.brain.shape
        True
        """
        if hasattr(image, "function_space"):
            from feglio.pde.discretisation.fem.patient import cells_of_function

            return cells_of_function(image, self._box, self._placement).reshape(self.brain.shape) * self.brain
        source = Source("image", Path(image) if isinstance(image, str | os.PathLike) else image)
        return self._frame.onto(self._box, read(source, Log())).reshape(self.brain.shape).astype(float)

    def grow(self, initial: Array, rates: RatesOrMaps, days: Sequence[float]) -> Array:
        """Grow a tumour from day 0.

        Parameters
        ----------
        initial : numpy.ndarray
            The map of the concentration on day 0, from 0 to 1. The last map of an earlier call carries that on.
        rates : mapping
            Each of `rate_names` in mm and days, as a number or as a map.
        days : sequence of float
            The days to return, rising from after day 0.

        Returns
        -------
        numpy.ndarray
            The map on each of the days, along the first axis.

        Raises
        ------
        InputError
            If an argument has the wrong shape or lies out of range.
        SolverError
            If a diffusion solve fails.

        Examples
        --------
        >>> rates = {"proliferation": 0.01, "white_diffusivity": 0.05}
        >>> earlier, later = model.grow(initial, rates, [100, 200])
        >>> bool(later.sum() > earlier.sum())
        True
        """
        with self._grown(initial, rates, days, derivatives=False) as grown:
            return self._maps(grown)

    def gradient(
        self, initial: Array, rates: RatesOrMaps, days: Sequence[float], loss: Loss
    ) -> tuple[float, Array, dict[str, Any]]:
        """Return a loss of the grown tumour, and its exact gradients by one adjoint sweep.

        Parameters
        ----------
        initial, rates, days
            As for `grow`. Give the case a ``mesh.time_step``, or the number of steps will jump with the rates.
        loss : callable
            It takes what `grow` returns, and gives its own value and its gradient by those maps.

        Returns
        -------
        value : float
            The loss.
        by_initial : numpy.ndarray
            Its gradient by each voxel of `initial`.
        by_rate : dict
            Its gradient by each rate, which is a map where the rate was one.

        Raises
        ------
        InputError, SolverError
            As for `grow`, and if the loss's gradient has the wrong shape or is not finite.

        Examples
        --------
        >>> value, by_initial, by_rate = model.gradient(initial, rates, [100], lambda maps: (maps.sum(), 1 + 0 * maps))
        >>> by_rate["proliferation"] > 0
        True
        """
        with self._grown(initial, rates, days, derivatives=True) as grown:
            space, brain = grown.space, self.brain.ravel().astype(float)
            given = loss(self._maps(grown))
            value, found = sweep_back(
                grown, given, [self.brain.shape], lambda by: space.means_adjoint(brain * by.ravel())
            )
        assert found.initial is not None
        scales, shapes = self._split(rates)
        by_rate: dict[str, Any] = dict(zip(self.rate_names, (np.diff([0, 0, *days]) @ found.integrals).tolist()))
        for name in shapes:
            if name == PROLIFERATION:
                assert found.patches is not None
                by_cell = brain * space.means(ratio(found.patches, space.means_adjoint(brain))) / scales[name]
            else:
                assert found.diffusivity is not None
                term = self._medium.tensors(name).reshape(len(found.diffusivity), -1)
                by_cell = brain * (term * found.diffusivity).sum(axis=0) / scales[WHITE]
            by_rate[name] = by_cell.reshape(self.brain.shape)
        by_initial = _to_nodes_transposed(found.initial, space, brain)
        return value, by_initial.reshape(self.brain.shape), by_rate

    def finite_elements(self, rates: RatesOrMaps, comm: Any = None) -> "FiniteElementModel":
        """Return the patient's penalised box as DOLFINx objects, with a Q1 element in each voxel.

        Parameters
        ----------
        rates : mapping
            As for `grow`.
        comm : mpi4py.MPI.Intracomm, optional
            The ranks that DOLFINx distributes the mesh over. By default they are all of them.

        Returns
        -------
        FiniteElementModel
            Its mesh is in world mm, or for a slice in mm along the slice's own axes. Its diffusivity, proliferation and
            weight are Functions that are constant in each cell.

        Raises
        ------
        InputError
            If a rate is missing, or lies out of range.

        Examples
        --------
        >>> elements = model.finite_elements(rates)
        >>> elements.diffusivity.ufl_shape  # The example's case is a single slice.
        (2, 2)
        """
        from feglio.api.elements import FiniteElementModel
        from feglio.pde.discretisation.fem.patient import penalised_box

        scales, shapes = self._split(rates)
        medium = self._medium_with(shapes)
        proliferation = scales[PROLIFERATION] * shapes.get(PROLIFERATION, 1) * medium.brain
        parts = penalised_box(medium, scales, proliferation, self._placement, MPI.COMM_WORLD if comm is None else comm)
        own = {name: value for name, value in self._options.items() if re.match(rf"-?({PREFIX}|ksp_|pc_)", name)}
        return FiniteElementModel(*parts, petsc_options=own)

    def onto_elements(self, values: Array, elements: "FiniteElementModel") -> Any:
        """Return a map as a finite-element function, such as the `initial` tumour.

        Parameters
        ----------
        values : numpy.ndarray
            A map on the grid.
        elements : FiniteElementModel
            What `finite_elements` returned.

        Returns
        -------
        dolfinx.fem.Function
            It lies in ``elements.space``, and its mean in each voxel of the brain is close to the map.

        Raises
        ------
        InputError
            If the map has the wrong shape.

        Examples
        --------
        >>> (tumour,) = elements.grow(model.onto_elements(initial, elements), [100])
        >>> feglio.relative_error(model.onto_grid(tumour), earlier) < 0.02
        True
        """
        from feglio.pde.discretisation.fem.patient import function_of_nodes

        with contextlib.closing(FiniteElements(self._medium, MPI.COMM_SELF)) as space:
            nodes = _to_nodes(self._map("values", values).ravel(), space, self.brain.ravel().astype(float))
        return function_of_nodes(nodes, elements.space, self._box, self._placement)

    @property
    def _placement(self) -> tuple[Array, Array]:
        """Return the box's lowest corner in the coordinates of a DOLFINx mesh, and its axes there, one a row."""
        directions, corner = self._frame.directions, self._frame.origin + self._box.corner @ self._frame.directions
        return (corner, directions) if self._box.dimension == 3 else (directions @ corner, np.eye(2))

    def _maps(self, grown: Trajectory) -> Array:
        return np.array([grown.space.means(state).reshape(self.brain.shape) * self.brain for state in grown.states[1:]])

    @contextlib.contextmanager
    def _grown(
        self, initial: Array, rates: RatesOrMaps, days: Sequence[float], *, derivatives: bool
    ) -> Iterator[Trajectory]:
        initial, days, (scales, shapes) = self._map("initial", initial), [0, *require_rising(days)], self._split(rates)
        require_concentration(MPI.COMM_SELF, initial)
        growth = shapes.pop(PROLIFERATION, None)
        fastest = scales | {PROLIFERATION: scales[PROLIFERATION] * (1 if growth is None else growth.max())}
        steps = step_counts(self._medium_with(shapes), fastest, days, self._settings.time_step)
        require_few(steps, days, "rates")
        with options(self._options), translate_petsc_errors(), threadpool_limits(1, "blas"):
            space, brain = self._mesh(shapes).space, self.brain.ravel().astype(float)
            controls = Controls(_to_nodes(initial.ravel(), space, brain), integrals(self._medium, scales, days))
            controls.patches = None if growth is None else _mean_at_nodes(growth.ravel(), space, brain) - 1
            timeline = Timeline(space, steps, by_field=derivatives and bool(shapes))
            yield Trajectory(timeline, controls, np.ones(controls.integrals.shape, bool) if derivatives else None)

    def _mesh(self, shapes: dict[str, Array]) -> Mesh:
        """Return the mesh for those maps of diffusivity. It is kept for as long as they stay the same."""
        if self._kept:
            before, mesh = self._kept
            if before.keys() == shapes.keys() and all(np.array_equal(before[name], shapes[name]) for name in shapes):
                return mesh
            self._kept = None
            mesh.close()
        spaces = Spaces(self._settings.method, self._settings.operator, MPI.COMM_SELF)
        self._kept = shapes, spaces.full([self._medium_with(shapes)], Treatment(), None, STUDY_TOLERANCE)
        return self._kept[1]

    def _medium_with(self, shapes: dict[str, Array]) -> Medium:
        terms = self._medium.terms
        return replace(
            self._medium, terms={name: term * shapes[name] if name in shapes else term for name, term in terms.items()}
        )

    def _split(self, rates: RatesOrMaps) -> tuple[dict[str, float], dict[str, Array]]:
        """Return each rate as a number, and for one that is a map, the map over that number on the box's cells."""
        if not isinstance(rates, Mapping) or set(rates) != set(self.rate_names):
            has = ", ".join(map(str, rates)) if isinstance(rates, Mapping) else ""
            raise InputError(f"rates: has {has or 'none'}; give {', '.join(self.rate_names)}")
        scales, shapes = {}, {}
        for name, rate in rates.items():
            is_number = isinstance(rate, numbers.Real) or getattr(rate, "shape", None) == ()
            values = (
                np.array([rate], float) if is_number else np.where(self.brain, self._map(f"rates: {name}", rate), 0)
            )
            if not ((values >= 0) & (values < math.inf)).all() or (name == WHITE and not values.any()):
                raise InputError(f"rates: {name} is negative or not finite, or {WHITE} is 0; give them in mm and days")
            scales[name] = float(values[0]) if is_number else float(values[self.brain].mean()) or 1.0
            if not is_number:
                shapes[name] = values.reshape(self._box.shape) / scales[name]
        return scales, shapes

    def _map(self, name: str, values: Any) -> Array:
        try:
            values = np.asarray(values, float)
        except (TypeError, ValueError):
            raise InputError(f"{name}: is no array of numbers; make it with onto_grid") from None
        if values.shape != self.brain.shape:
            raise InputError(f"{name}: has shape {values.shape} for {self.brain.shape}; make it with onto_grid")
        return values


def _mean_at_nodes(cells: Array, space: Discretisation, brain: Array) -> Array:
    return ratio(space.means_adjoint(brain * cells), space.means_adjoint(brain))


def _to_nodes(cells: Array, space: Discretisation, brain: Array) -> Array:
    """Return a state whose means are close to the cells. A plain mean would blur them, so its defect is added back.

    Unlike `state_from` it clips nothing, so it is linear and has an exact transpose.
    """
    state = _mean_at_nodes(cells, space, brain)
    for _ in range(DEFECT_CORRECTIONS):
        state += _mean_at_nodes(cells - space.means(state), space, brain)
    return state


def _to_nodes_transposed(load: Array, space: Discretisation, brain: Array) -> Array:
    """Return the transpose of `_to_nodes` times a load."""
    tissue, total = space.means_adjoint(brain), np.zeros(brain.size)
    for _ in range(1 + DEFECT_CORRECTIONS):
        total += (part := brain * space.means(ratio(load, tissue)))
        load = load - space.means_adjoint(part)
    return total
