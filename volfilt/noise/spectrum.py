"""How noise is shared among frequencies, and what any separable filter lets through of it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from volfilt.volume import Array, Shape

BINS = 32
FREQUENCIES = (np.arange(BINS) + 0.5) / (2 * BINS)  # in cycles a voxel
_LEAST_POWER = 1e-4
_LEAST_CORRELATION = 0.07


def cosines(length: int) -> Array:
    """The orthonormal cosine transform, a wave in each row."""
    waves = np.cos(np.pi * np.outer(np.arange(length), np.arange(length) + 0.5) / length)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def power_gains(filters: Array) -> Array:
    """At FREQUENCIES, for the taps in each row, and divided by their number so that a sum is a variance."""
    waves = np.exp(2j * np.pi * np.outer(np.arange(filters.shape[1]), FREQUENCIES))
    return np.square(abs(np.einsum("kt,tf->kf", filters, waves))) / BINS


def along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Each matrix times one of the first three axes. Not by BLAS, whose rounding depends on its threads."""
    for matrix, formula in zip(
        matrices, ("ai,ijk...->ajk...", "aj,ijk...->iak...", "ak,ijk...->ija..."), strict=True
    ):
        values = np.einsum(formula, matrix, values)
    return values


@dataclass(frozen=True, eq=False)
class Spectrum:
    """`power` lies on FREQUENCIES along x, y and z, and has a mean of 1. None is white noise."""

    power: Array | None = None

    @property
    def is_white(self) -> bool:
        return self.power is None

    def transposed(self, axes: Sequence[int]) -> "Spectrum":
        return self if self.power is None else Spectrum(self.power.transpose(axes))

    def passed(self, filters: Sequence[Array]) -> Array:
        """The variance after each combination of a filter along x, one along y and one along z."""
        if self.power is None:
            return functools.reduce(np.multiply.outer, (np.square(each).sum(axis=1) for each in filters))
        return along_axes([power_gains(each) for each in filters], self.power)

    def of_block(self, block: Shape, cell: Shape = (1, 1, 1)) -> Array:
        """The variance of a block's cosine coefficients. Each of its values is the mean of a `cell`."""
        return self.passed(
            [np.kron(cosines(n), np.full(width, 1 / width)) for n, width in zip(block, cell, strict=True)]
        )

    def of_mean(self, window: Shape) -> float:
        """The variance of a window's mean."""
        return float(self.of_block((1, 1, 1), window)[0, 0, 0])

    def of_template(self, weights: Array) -> float:
        """The variance of a weighted sum over a small window."""
        places = np.indices(weights.shape).reshape(3, -1)
        by_lag = self.correlations([np.arange(length) for length in weights.shape])
        covariance = by_lag[tuple(abs(places[:, :, None] - places[:, None, :]))]
        return float(np.einsum("i,ij,j", weights.ravel(), covariance, weights.ravel()))

    def of_detail(self, window: Shape) -> float:
        """The variance of a voxel less the mean of the window around it."""
        radii = [np.arange(width) - width // 2 for width in window]
        shared = float(self.correlations(radii).mean())
        return 1 - 2 * shared + self.of_mean(window)

    def correlations(self, lags: Sequence[Array]) -> Array:
        """For each combination of a lag along x, one along y and one along z."""
        waves = [np.cos(2 * np.pi * np.outer(each, FREQUENCIES)) / BINS for each in lags]
        if self.power is None:
            return functools.reduce(np.multiply.outer, ((each == 0).astype(float) for each in lags))
        return along_axes(waves, self.power)

    @property
    def correlation(self) -> tuple[float, ...]:
        """Between neighbours along x, y and z."""
        near = self.correlations([np.arange(2)] * 3)
        return float(near[1, 0, 0]), float(near[0, 1, 0]), float(near[0, 0, 1])


WHITE = Spectrum()


def spectrum_from_bins(power: Array) -> Spectrum:
    """Interpolate the power in equal bins of frequency. Noise that is nearly white is taken as white."""
    tents = [
        np.maximum(1 - abs((2 * bins * FREQUENCIES - 0.5).clip(0, bins - 1)[:, None] - np.arange(bins)), 0)
        for bins in power.shape
    ]
    fine = np.exp(along_axes(tents, np.log(np.maximum(power, _LEAST_POWER))))
    spectrum = Spectrum(fine / fine.mean())
    shared = spectrum.correlations([np.arange(3)] * 3).ravel()[1:]
    return WHITE if abs(shared).max() < _LEAST_CORRELATION else spectrum
