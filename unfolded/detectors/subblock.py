"""zhang2012's detectors: subblock tracking (29)-(34), and a banded baseline."""

from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.dsp import banded
from unfolded.dsp.ofdm import convolve_cyclic, correlate_cyclic, frequency_response, to_tones
from unfolded.dsp.solvers import conjugate_gradients
from unfolded.dsp.tensors import TINY, constant, power
from unfolded.errors import InputError, warn
from unfolded.links.base import Link
from unfolded.links.blocks import Channels
from unfolded.links.mobile_relay import MobileRelay, MobileRelayOperator
from unfolded.unfolding.method import ReceiverOptions


class DetectorOptions(ReceiverOptions):
    """`detector` chooses the detector on `mobile_relay`. `zf` and `mmse` equalise in
    `detector_subblocks` parts of the block, the paper's P. `banded` (MMSE) and `banded_zf` keep
    `bandwidth` diagonals on each side of the channel matrix.
    """

    detector: Literal["zf", "mmse", "banded", "banded_zf"] = "zf"
    detector_subblocks: Annotated[int, Field(ge=1, le=128)] = 8
    bandwidth: Annotated[int, Field(ge=0, le=32)] = 2

    @property
    def is_banded(self) -> bool:
        return self.detector.startswith("banded")

    @property
    def regularisation(self) -> float:
        """1 for MMSE, and 0 for zero forcing."""
        return float(not self.detector.endswith("zf"))

    def idle_keys(self) -> dict[str, str]:
        other = "detector_subblocks" if self.is_banded else "bandwidth"
        return {other: f"with receiver.detector={self.detector}"}

    def check_fit(self, link: Link) -> None:
        """Raise `InputError` unless the detector of `link` can take these options."""
        if not isinstance(link, MobileRelay):
            if changes := self.replace(iterations=None).changes():
                raise InputError(f"{changes[0]}: the detector of link={link.name} has no options")
            return
        count, size = self.detector_subblocks, link.subcarriers
        if self.is_banded and 4 * self.bandwidth >= size:
            raise InputError(f"receiver.bandwidth={self.bandwidth} is too wide for {size} tones")
        if not self.is_banded and size % count:
            raise InputError(
                f"receiver.detector_subblocks={count} does not divide link.subcarriers={size}"
            )
        if not self.is_banded and size // count < link.taps:
            warn(
                f"receiver.detector_subblocks={count} gives subblocks of {size // count} samples, "
                f"but the detector (30) needs at least the channel's {link.taps} taps"
            )


def detect(
    operator: MobileRelayOperator,
    channels: Channels,
    options: DetectorOptions,
    regularisation: Tensor | float,
    channel_error: Tensor | float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Unbiased symbols and their variance.

    `regularisation` multiplies Remark 1's 1/γ: 0 gives zero forcing and 1 gives MMSE.
    `channel_error` is interference that counts in the variance alone.
    """
    link, training, gain = operator.link, operator.training, operator.relay_gain
    cleaned = (
        operator.observation.samples[:, 0]
        - convolve_cyclic(channels["end_to_end"], training[:, 0])
        - convolve_cyclic(channels["rd"], training[:, 1])
    ) * (1 / gain)  # (29)
    noise = operator.observation.noise_variance[:, None] * (1 + gain**2)
    disturbance = (noise + channel_error) / gain**2
    if options.is_banded:
        ridge = noise / gain**2 * options.regularisation
        # Without a ridge, the normal equations are too ill-conditioned for single precision.
        exact = cleaned.dtype if options.regularisation else torch.complex128
        taps, ridge = channels["end_to_end"].to(exact), ridge.to(exact.to_real())
        symbols, gains = _banded(cleaned.to(exact), taps, options.bandwidth, ridge)
        return symbols.to(cleaned.dtype), disturbance / gains.to(noise.dtype)
    count = options.detector_subblocks
    means = channels["end_to_end"].unflatten(-1, (count, -1)).mean(-1)  # (30)
    responses = frequency_response(means.mT, link.subcarriers)
    pieces = to_tones(cleaned[:, None] * constant(_masks(count, link.subcarriers), cleaned))
    gains = power(responses)
    inverse = (gains + (regularisation * noise / 2 + TINY)[..., None]).reciprocal()
    shares = gains * inverse
    scale = (shares.mean(1) + TINY).reciprocal()
    symbols = (responses.conj() * inverse * pieces).sum(1) * scale  # (34)
    return symbols, disturbance * ((shares * inverse).mean(1) + TINY) * scale.square()


@lru_cache(maxsize=8)
def _masks(count: int, size: int) -> np.ndarray:
    return np.repeat(np.eye(count), size // count, 1).astype(complex)


def _ridge_product(vector: Tensor, band: Tensor, ridge: Tensor) -> Tensor:
    return banded.band_product(band, vector) + ridge * vector


def _banded(samples: Tensor, taps: Tensor, reach: int, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """MMSE, or zero forcing without a `ridge`, on the central diagonals of F·H·F^H.

    They act like taps along the tones.
    """
    size = samples.shape[-1]
    spectra = (torch.fft.fft(taps) / size).roll(reach, -1)[..., : 2 * reach + 1]
    columns = frequency_response(spectra.mT, size).unbind(1)
    diagonals = torch.stack([column.roll(lag, -1) for lag, column in enumerate(columns)], 1)
    upper = banded.upper_band(diagonals)
    gains = upper[:, 0].real + TINY
    target = correlate_cyclic(diagonals, to_tones(samples).roll(reach, -1))
    operands = (banded.hermitian_band(upper), ridge)
    solution = conjugate_gradients(_ridge_product, operands, target, gains + ridge)
    return solution * (1 + ridge / gains), gains
