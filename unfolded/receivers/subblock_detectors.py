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
from unfolded.errors import InputError
from unfolded.links.blocks import Channels
from unfolded.links.mobile_relay import MobileRelay, MobileRelayOperator
from unfolded.receivers.base import ReceiverOptions, State
from unfolded.receivers.known_channel import check_detector, detect_known


class DetectorOptions(ReceiverOptions):
    """`detector_subblocks` is P. `bandwidth` counts the diagonals on each side that the banded
    MMSE detector keeps."""

    detector: Literal["zf", "mmse", "banded"] = "zf"
    detector_subblocks: Annotated[int, Field(ge=1, le=128)] = 8
    bandwidth: Annotated[int, Field(ge=0, le=32)] = 2

    def idle_keys(self) -> dict[str, str]:
        other = "detector_subblocks" if self.detector == "banded" else "bandwidth"
        return {other: f"with receiver.detector={self.detector}"}

    def check_fit(self, link: MobileRelay) -> None:
        count, size = self.detector_subblocks, link.subcarriers
        if self.detector == "banded" and 4 * self.bandwidth >= size:
            raise InputError(f"receiver.bandwidth={self.bandwidth} is too wide for {size} tones")
        if self.detector != "banded" and size % count:
            raise InputError(
                f"receiver.detector_subblocks={count} does not divide link.subcarriers={size}"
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
    link, training = operator.link, operator.training
    cleaned = (
        operator.observation.samples[:, 0]
        - convolve_cyclic(channels["end_to_end"], training[:, 0])
        - convolve_cyclic(channels["rd"], training[:, 1])
    ) * (1 / link.relay_gain)  # (29)
    noise = operator.observation.noise_variance[:, None] * (1 + link.relay_gain**2)
    disturbance = (noise + channel_error) / link.relay_gain**2
    if options.detector == "banded":
        ridge = noise / link.relay_gain**2
        symbols, gains = _banded(cleaned, channels["end_to_end"], options.bandwidth, ridge)
        return symbols, disturbance / gains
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


@detect_known.register
def _detect_known(
    operator: MobileRelayOperator, channels: Channels, options: DetectorOptions
) -> State:
    return State(channels, *detect(operator, channels, options, float(options.detector != "zf")))


@check_detector.register
def _check_detector(link: MobileRelay, options: DetectorOptions) -> None:
    options.check_fit(link)


@lru_cache(maxsize=8)
def _masks(count: int, size: int) -> np.ndarray:
    return np.repeat(np.eye(count), size // count, 1).astype(complex)


def _ridge_product(vector: Tensor, band: Tensor, ridge: Tensor) -> Tensor:
    return banded.band_product(band, vector) + ridge * vector


def _banded(samples: Tensor, taps: Tensor, reach: int, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """MMSE on the central diagonals of F·H·F^H, which act like taps along the tones."""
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
