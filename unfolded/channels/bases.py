"""Bases over time. A process is held as a *factor* (steps, rank), whose outer product with
itself is the covariance, so nothing here builds a steps × steps matrix."""

import math
from functools import lru_cache

import numpy as np

from unfolded.errors import InputError

_MAX_VALUES = 2**26


def principal(factor: np.ndarray, tolerance: float = 1e-13) -> np.ndarray:
    """The same covariance in orthogonal columns, strongest first (the Karhunen-Loève basis).

    Drops the columns that together hold less than `tolerance` of the energy.
    """
    vectors, values, _ = np.linalg.svd(factor, full_matrices=False)
    remaining = np.cumsum(values[::-1] ** 2)[::-1]
    rank = max(1, int(np.sum(remaining > tolerance * remaining[0])))
    # LAPACK builds disagree on signs, and a seed must give the same channels on all of them.
    first = np.argmax(np.abs(vectors[:, :rank]) > 1e-3 / math.sqrt(len(factor)), axis=0)
    return vectors[:, :rank] * (values[:rank] * np.sign(vectors[first, np.arange(rank)]))


def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The factor of the product of two independent processes. One row stands for a constant."""
    _check_size(max(len(first), len(second)), first.shape[1] * second.shape[1])
    columns = first[:, :, None] * second[:, None, :]
    return principal(columns.reshape(len(columns), -1))


@lru_cache(maxsize=32)
def jakes(doppler: float, steps: int) -> np.ndarray:
    """The factor of the autocorrelation J0(2π·doppler·lag), `doppler` in cycles a step.

    J0 is an average over angles of arrival, which the midpoint rule gives to rounding error
    once there are more angles than radians of phase across the block.
    """
    phase = 2 * np.pi * doppler * steps
    count = math.ceil(phase / 4 + 2 * phase ** (1 / 3)) + 3
    _check_size(steps, 2 * count)
    shifts = doppler * np.cos(np.pi / 2 * (np.arange(count) + 0.5) / count)
    angles = 2 * np.pi * np.outer(np.arange(steps), shifts)
    return principal(np.hstack([np.cos(angles), np.sin(angles)]) / math.sqrt(count))


def _check_size(steps: int, columns: int) -> None:
    if steps * columns > _MAX_VALUES:
        raise InputError(
            f"the link.doppler settings need {columns} functions over a block of {steps} steps; "
            f"the limit is {_MAX_VALUES:,} values"
        )


def exponentials(cycles: np.ndarray, steps: int) -> np.ndarray:
    """Complex exponentials (steps, len(cycles)) that turn `cycles` times over the block."""
    return np.exp(2j * np.pi * np.outer(np.arange(steps), cycles) / steps)


def symmetric_span(cycles: np.ndarray, steps: int) -> np.ndarray:
    """A real orthonormal basis of `exponentials` whose frequencies are symmetric about zero."""
    waves = exponentials(cycles, steps)
    vectors, values, _ = np.linalg.svd(waves.real + waves.imag, full_matrices=False)
    return vectors[:, values > 1e-14 * values[0]]
