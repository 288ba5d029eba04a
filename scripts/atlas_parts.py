"""Write the map of ICBM152's parts that feglio ships, from that atlas's own tissue."""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np

from feglio.images.anatomy import parts
from feglio.images.imaging.log import Log
from feglio.images.imaging.tissue import read_atlas

HIND_SEEDS = ((-20, -50, -35), (20, -50, -35), (0, -28, -32))  # mm: the cerebellum's white matter, and the pons
# The thalami and the midbrain, which are partly grey, lie below the falx and within the notch of the tentorium.
DEEP_CENTRE, DEEP_RADII = (0, -19, -6), (16, 16, 19)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=parts.ATLAS_FILE.parent)
    tissue = read_atlas(Log())
    white, grey, grid = tissue.white.values, tissue.grey.values, tissue.white.grid
    points = nib.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape, np.int16), 0, -1))
    upper = (white > 0.9) & (points[..., 2] > 10)
    hind = np.any([np.linalg.norm(points - seed, axis=-1) < 6 for seed in HIND_SEEDS], axis=0)
    seeds = np.select([upper & (points[..., 0] < -10), upper & (points[..., 0] > 10), hind], parts.PARTS)
    found = parts.flood_parts(seeds, white, grey)
    # The atlas is symmetric, so its falx is the middle plane.
    found = np.where(found == parts.HIND, parts.HIND, np.where(points[..., 0] <= 0, parts.LEFT, parts.RIGHT))
    deep = np.linalg.norm((points - DEEP_CENTRE) / DEEP_RADII, axis=-1) < 1
    found = parts.open_bridges(found.astype(np.uint8), (white >= 0.5) | deep, grid)
    nib.save(nib.Nifti1Image(found, grid.affine), parser.parse_args().out / parts.ATLAS_FILE.name)


if __name__ == "__main__":
    main()
