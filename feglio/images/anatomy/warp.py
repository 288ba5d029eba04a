"""Images carried along by the flow of a displacement, which folds no tissue over."""

import numpy as np
import scipy.ndimage

from feglio.arrays import Array
from feglio.images.imaging.frame import Frame
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.mechanics.flow import flowed, least_jacobian
from feglio.pde.model import tensors
from feglio.pde.model.box import Box


class Warp:
    """The tissue that now lies at x has come from x - d(x). `displacement` is d at the nodes, in the world."""

    def __init__(self, field: Array, box: Box, frame: Frame) -> None:
        moving, back = np.abs(field).any(axis=0), np.zeros_like(field)
        nodes = box.position(np.argwhere(moving) - 0.5)
        back[:, moving] = (nodes - flowed(-field, box, nodes)).T
        while least_jacobian(back, box.spacing) <= 0:  # between the nodes, the flow is only interpolated
            back = scipy.ndimage.gaussian_filter(back, (0, 0.5, 0.5, 0.5))
        around_nodes = Box(tuple(np.subtract(box.corner, np.divide(box.spacing, 2))), box.spacing, field.shape[1:])
        self.displacement = Volume(np.tensordot(frame.axes, back, 1).astype(np.float32), frame.grid(around_nodes))

    def carried(self, volume: Volume, grid: Grid, *, labels: bool = False) -> Volume:
        """Return the displaced volume on a grid."""
        import SimpleITK as sitk

        from feglio.images.anatomy.head import as_itk, limit_itk_threads

        pull = sitk.Compose([as_itk(-part.astype(float), self.displacement.grid) for part in self.displacement.values])
        target, resampler = as_itk(np.zeros((1, 1, 1), np.uint8), grid), sitk.ResampleImageFilter()
        resampler.SetReferenceImage(target)
        resampler.SetSize([int(n) for n in grid.shape])
        resampler.SetTransform(sitk.DisplacementFieldTransform(pull))
        resampler.SetInterpolator(sitk.sitkNearestNeighbor if labels else sitk.sitkLinear)
        resampler.SetUseNearestNeighborExtrapolator(labels)
        with limit_itk_threads():
            resampler.SetNumberOfThreads(sitk.ProcessObject.GetGlobalDefaultNumberOfThreads())
            values = volume.values if labels else volume.values.astype(np.float32, copy=False)
            return Volume(
                np.ascontiguousarray(sitk.GetArrayFromImage(resampler.Execute(as_itk(values, volume.grid))).T), grid
            )

    def carried_tensors(self, water: Volume) -> Volume:
        """Return displaced tensors, each turned as its tissue is (Alexander et al., 2001)."""
        moved = np.array([self.carried(Volume(part, water.grid), water.grid).values for part in water.values])
        grid = self.displacement.grid
        slopes = np.moveaxis(np.array([np.gradient(part) for part in self.displacement.values]), (0, 1), (-2, -1))
        left, _, right = np.linalg.svd(np.eye(3) - slopes @ np.linalg.inv(grid.affine[:3, :3]))
        turns, to_nodes = (left @ right).mT, np.linalg.solve(grid.affine, water.grid.affine)[:3]
        for n, plane in enumerate(np.moveaxis(moved, 1, 0)):
            voxels = np.argwhere(measured := plane.any(axis=0))
            nodes = np.rint(voxels @ to_nodes[:, 1:3].T + n * to_nodes[:, 0] + to_nodes[:, 3]).astype(int)
            turn = turns[tuple(nodes.clip(0, np.subtract(grid.shape, 1)).T)]
            plane[:, measured] = tensors.pack(turn @ tensors.unpack(plane[:, measured]) @ turn.mT)
        return Volume(moved, water.grid)
