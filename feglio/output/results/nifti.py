"""Pack a map as a compressed NIfTI file."""

import io
from typing import Any

import numpy as np
from isal import igzip


def pack_map(image: Any) -> bytes:
    """Return a map's file. A map is mostly zeros, which ISA-L packs several times as fast as zlib does.

    The voxels go to it as they lie in memory. nibabel's own writer would copy them twice, a slice at a time.
    """
    header, voxels = image.header.copy(), np.asfortranarray(image.dataobj)
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    with igzip.IGzipFile("", "wb", 1, file := io.BytesIO(), mtime=0) as packed:
        packed.write(header.binaryblock.ljust(header.single_vox_offset, b"\0"))
        packed.write(voxels.T)
    return file.getvalue()
