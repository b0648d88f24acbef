"""Multiply a volume by a coarse grid of factors, interpolated trilinearly."""

from collections.abc import Sequence

import numpy as np

from volfilt.kernels.layout import MemoryOrder
from volfilt.kernels.scheduler import for_each, slabs
from volfilt.volume import Array


def _interpolated(values: Array, steps: Array, axis: int) -> Array:
    below = steps.astype(np.intp)
    share = (steps - below).astype(np.float32).reshape(-1, *[1] * (2 - axis))
    low, high = values.take(below, axis), values.take(below + 1, axis, mode="clip")
    high -= low
    high *= share
    high += low
    return high


def multiply_by_trilinear(volume: Array, factors: Array, steps: Sequence[Array]) -> None:
    """Multiply in place. `steps` are the voxels' places along each axis, counted in nodes of the grid.

    The interpolation goes along x, y and z in turn whatever the memory order, so that it rounds alike.
    """
    wide = _interpolated(_interpolated(factors.astype(np.float32), steps[0], 0), steps[1], 1)
    if MemoryOrder(volume).axes[0] == 0:
        for_each(
            slabs(volume.shape, 2**16), lambda at: _scale(volume[at], _interpolated(wide[at], steps[2], 2))
        )
    else:
        planes, wide = volume.T, np.ascontiguousarray(wide.T)
        for_each(
            slabs(planes.shape, 2**16), lambda at: _scale(planes[at], _interpolated(wide, steps[2][at], 0))
        )


def _scale(target: Array, factors: Array) -> None:
    target *= factors
