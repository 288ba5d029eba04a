"""PET uptake, which is taken as linear in the concentration within the visible tumour, and never in necrosis."""

from dataclasses import replace

import numpy as np

from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.volume import Source, Volume, read


def add_uptake(scan: Scan, source: Source, log: Log) -> Scan:
    """Return the scan with its PET. A voxel of exactly 0 was masked out, and measures nothing."""
    volume = read(source, log)
    region = scan.visible & ~scan.necrosis
    read_in = region & (resample(Volume(volume.values != 0, volume.grid), scan.grid) > 0.999)
    if read_in.sum() < max(0.2 * region.sum(), 1):
        raise InputError(f"{source}: has no uptake in most of the tumour; register it to the scan, or remove it")
    uptake = np.where(read_in, resample(volume, scan.grid), np.float32("nan"))
    if np.ptp(values := uptake[read_in]) <= 1e-5 * np.abs(values).max():
        raise InputError(f"{source}: is the same throughout the tumour; give the uptake and not a mask, or remove it")
    log.note(f"{source.key}: read in {scan.grid.describe_size(read_in.sum())} of tumour, outside any necrosis")
    return replace(scan, uptake=uptake)
