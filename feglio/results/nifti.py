"""Write a map as a compressed NIfTI file."""

from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip


def save_map(image: Any, path: Path) -> None:
    """Write a map. A map is mostly zeros, which ISA-L packs several times as fast as zlib does.

    The voxels go to it as they lie in memory. nibabel's own writer would copy them twice, a slice at a time.
    """
    header, voxels = image.header.copy(), np.asfortranarray(image.dataobj)
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    with path.open("wb") as file, igzip.IGzipFile("", "wb", 1, file, mtime=0) as packed:
        packed.write(header.binaryblock.ljust(header.single_vox_offset, b"\0"))
        packed.write(voxels.T)
