"""Training sequences."""

import numpy as np


def chirp(period: int) -> np.ndarray:
    """One period of a unit-modulus sequence that is orthogonal to all of its cyclic shifts."""
    index = np.arange(period)
    return np.exp(1j * np.pi * index * (index + period % 2) / period)
