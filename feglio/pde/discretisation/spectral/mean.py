"""The paper's preconditioner (section 4): diffusion with K replaced by its mean, so a half step has a closed form.

    e_n = s_n / (1 + s_n) c_n,    s_n = dt / 4 mean(K) |k_n|^2

c_n is a cosine mode of the concentration, with the wavenumber k_n in 1/mm. K is in mm2/day, and dt in days. The mode
afterwards is c_n - 2 e_n.
"""

import functools

import numpy as np
import scipy.fft

from feglio.arrays import Array, along_axes
from feglio.pde.discretisation.spectral.collocation import Collocation
from feglio.pde.model.medium import Medium


class MeanDiffusivity(Collocation):
    """The `Discretisation` with each term of K averaged over the brain in `where`. The box is the only wall."""

    storage: type = np.float32

    def __init__(self, medium: Medium, where: Array) -> None:
        super().__init__(medium)
        self.mass = np.full(medium.box.cells, medium.box.cell_volume)
        self.scales = np.array(list(medium.mean_terms(where).values()))
        self.laplacian = functools.reduce(np.add.outer, [wavenumber**2 for wavenumber in self.wavenumbers])
        self._transforms = [scipy.fft.dct(np.eye(n), axis=0, norm="ortho") for n in self.shape]

    def half_step(self, coefficients: Array) -> "_MeanHalfStep":
        return _MeanHalfStep(self, float(coefficients @ self.scales) * self.laplacian)

    def stiffness(self, term: int, state: Array) -> Array:
        return self.mass * self.filtered(state.astype(float), self.scales[term] * self.laplacian)

    def sensitivity(self, left: Array, right: Array) -> Array:
        raise NotImplementedError("a mean diffusivity is no field")

    def filtered(self, state: Array, response: Array) -> Array:
        """Multiply each cosine mode of a state, or of a stack, by its `response`."""
        modes = along_axes(self._transforms, state.reshape(*state.shape[:-1], *self.shape))
        modes *= response.astype(modes.dtype, copy=False)
        return along_axes([transform.T for transform in self._transforms], modes).reshape(state.shape)


class _MeanHalfStep:
    def __init__(self, space: MeanDiffusivity, spectrum: Array) -> None:
        self.space = space
        self.of_state = spectrum / (1 + spectrum)
        self.of_source = 1 / (1 + spectrum) / space.medium.box.cell_volume

    def change(self, state: Array, source: Array | None = None, guess: Array | None = None) -> Array:
        change = self.space.filtered(state, self.of_state)
        return change if source is None else change + self.space.filtered(source, self.of_source)
