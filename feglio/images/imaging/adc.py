"""The concentration that a map of the apparent diffusion coefficient implies."""

from dataclasses import dataclass, replace

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.volume import Source, Volume

FREE_WATER = 3.0  # its ADC at body temperature, in 1e-3 mm2/s


@dataclass(frozen=True)
class Adc:
    """An ADC map in 1e-3 mm2/s on the grid of its `outlines`, and the voxels in which it is read."""

    source: Source
    outlines: Scan
    values: Array
    measured: Array

    @classmethod
    def within(cls, region: Array, outlines: Scan, volume: Volume, source: Source, log: Log) -> "Adc":
        """Read in a `region` of the outlines' grid. The unit is recognised by magnitude."""
        values = resample(volume, outlines.grid)
        measured = region & (resample(Volume(volume.values > 0, volume.grid), outlines.grid) > 0.999)
        if not measured.any():
            cause = (
                "has no positive value inside the tumour" if region.any() else "is read in the core, and there is none"
            )
            raise InputError(f"{source}: nothing is visible, as it {cause}; check it, or remove it")
        typical = float(np.median(values[measured]))
        unit = 1000.0 ** round(float(np.log10(typical)) / 3)
        if not 0.2 < typical / unit < 4:
            raise InputError(f"{source}: a median of {typical:.3g} is no tumour's ADC; give it in mm2/s")
        log.note(
            f"{source.key}: ADC in units of {1e-3 / unit:g} mm2/s, "
            f"read in {outlines.grid.describe_size(measured.sum())}"
        )
        return cls(source, outlines, values / np.float32(unit), measured)

    def lowest(self) -> float:
        """Return the first centile, since the very lowest voxel is noise."""
        return float(np.percentile(self.values[self.measured], 1))

    def scan(self, water: float, packed: float, log: Log) -> Scan:
        """Return the scan of concentrations.

        Cellularity falls linearly from 1 at the ADC of `packed` cells to 0 at that of `water`.
        """
        if packed >= water:
            raise InputError(
                f"{self.source}: adc_min is not below adc_water; give both in mm2/s, as in 0.0006 and 0.003"
            )
        log.note(
            f"{self.source.key}: concentration 0 at an ADC of {water * 1e-3:.3g} mm2/s, and 1 at {packed * 1e-3:.3g}"
        )
        values = np.clip((water - self.values) / (water - packed), 0, 1) * self.measured
        return replace(self.outlines, values=values, measured=self.measured)
