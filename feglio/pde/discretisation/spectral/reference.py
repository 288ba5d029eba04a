"""The pseudo-spectral solver of the paper's section 4.

    (M + S) e = S c,    c' = c - 2 e,    S = dt / 4 G' K G

c and c' are the concentrations before and after a half step, M the mass, K the diffusivity in mm2/day, and G the
spectral gradient. The box is mirrored in its walls, which stops all flux there and makes the FFT a cosine transform. S
is symmetric for any tensor field, and conservative because G 1 = 0.
"""

import numpy as np
import scipy.fft

from feglio.arrays import Array, along_axes
from feglio.pde.discretisation.krylov import FIT_TOLERANCE, Krylov, Shell
from feglio.pde.discretisation.spectral.collocation import Collocation
from feglio.pde.model import tensors
from feglio.pde.model.medium import Medium
from feglio.runtime.threads import kernel_threads


class PseudoSpectral(Collocation):
    """The `Discretisation`, solved by CG with the true diagonal as preconditioner."""

    storage: type = np.float64

    def __init__(self, medium: Medium, tolerance: float = FIT_TOLERANCE) -> None:
        super().__init__(medium)
        self.mass = medium.weight().ravel() * medium.box.cell_volume
        self.terms = [medium.tensors(name).astype(float) * medium.box.cell_volume for name in medium.terms]
        self.krylov = Krylov(self.mass.size, self.comm, tolerance)
        self._shell = Shell(np.positive)
        self._matrix = self._shell.as_matrix(self.mass.size, self.comm)
        self._active: _SpectralHalfStep | None = None
        self._place = tensors.unpack(np.arange(len(self.terms[0])))

    def half_step(self, coefficients: Array) -> "_SpectralHalfStep":
        return _SpectralHalfStep(self, np.tensordot(coefficients, self.terms, 1))

    def stiffness(self, term: int, state: Array) -> Array:
        return self.product(self.terms[term], state)

    def sensitivity(self, left: Array, right: Array) -> Array:
        axes = range(len(self.shape))
        first, second = (
            [self._derivative(state.reshape(self.shape), n).ravel() for n in axes] for state in (left, right)
        )
        pairs = zip(*np.triu_indices(len(self.shape)))
        parts = [first[i] * second[j] + (i != j) * first[j] * second[i] for i, j in pairs]
        return self.medium.box.cell_volume * np.array(parts)

    def product(self, diffusivity: Array, state: Array) -> Array:
        """Return G' K G state, for K as packed tensors."""
        axes = range(len(self.shape))
        gradient = [self._derivative(state.reshape(self.shape), axis) for axis in axes]
        fluxes = (np.sum([diffusivity[self._place[i, j]] * gradient[j] for j in axes], axis=0) for i in axes)
        return np.sum([self._derivative_transposed(flux, axis) for axis, flux in enumerate(fluxes)], axis=0).ravel()

    def solve(self, step: "_SpectralHalfStep", load: Array) -> Array:
        """Return the d of (M + S) d = load."""
        if self._active is not step:
            self._active = step
            self._shell.product = lambda x, y: np.add(self.mass * x, self.product(step.diffusivity, x), out=y)
            diagonal = self.krylov.diagonal_matrix(self.mass + self._diagonal(step.diffusivity))
            self.krylov.use(self._matrix, diagonal)
            diagonal.destroy()
        self.krylov.load.array_w[:] = load
        return self.krylov.solve().copy()

    def close(self) -> None:
        self._active, self._shell.product = None, np.positive
        self.krylov.close()
        self._matrix.destroy()

    def _derivative(self, values: Array, axis: int) -> Array:
        cosines = scipy.fft.dct(values, axis=axis, norm="ortho", workers=kernel_threads())
        sines = np.roll(cosines * -self._along(axis, values.ndim), -1, axis)
        return scipy.fft.idst(sines, axis=axis, norm="ortho", workers=kernel_threads(), overwrite_x=True)

    def _derivative_transposed(self, values: Array, axis: int) -> Array:
        sines = scipy.fft.dst(values, axis=axis, norm="ortho", workers=kernel_threads())
        cosines = np.roll(sines, 1, axis) * -self._along(axis, values.ndim)
        return scipy.fft.idct(cosines, axis=axis, norm="ortho", workers=kernel_threads(), overwrite_x=True)

    def _along(self, axis: int, dimension: int) -> Array:
        return self.wavenumbers[axis].reshape([-1 if other == axis else 1 for other in range(dimension)])

    def _diagonal(self, diffusivity: Array) -> Array:
        """Return the diagonal of G' K G without the mixed terms, whose diagonal nearly vanishes."""
        total = np.zeros(self.shape)
        for axis, n in enumerate(self.shape):
            angles = np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n
            derivative = 2 / n * (np.sin(angles) * self.wavenumbers[axis]) @ np.cos(angles).T
            matrices = [derivative.T**2 if other == axis else np.eye(m) for other, m in enumerate(self.shape)]
            total += along_axes(matrices, diffusivity[self._place[axis, axis]])
        return total.ravel()


class _SpectralHalfStep:
    def __init__(self, space: PseudoSpectral, diffusivity: Array) -> None:
        self.space, self.diffusivity = space, diffusivity

    def change(self, state: Array, source: Array | None = None, guess: Array | None = None) -> Array:
        load = self.space.product(self.diffusivity, state)
        return self.space.solve(self, load if source is None else load + source)
