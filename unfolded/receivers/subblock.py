"""zhang2012's estimators: subblock least squares, decision feedback, and a BEM baseline."""

import math
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.bases import exponentials
from unfolded.detectors.subblock import DetectorOptions, detect
from unfolded.dsp.ofdm import convolve_cyclic, delayed, to_samples
from unfolded.dsp.solvers import cholesky, solve_ridge
from unfolded.dsp.tensors import TINY, constant, pad_to
from unfolded.errors import InputError, warn
from unfolded.links.base import Link
from unfolded.links.blocks import Channels
from unfolded.links.caching import per_link
from unfolded.links.mobile_relay import MobileRelay, MobileRelayOperator
from unfolded.settings import added
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer, Value


def _training_matrix(operator: MobileRelayOperator) -> Tensor:
    """The transpose of [α·p_S, p_R] in (10) over the whole block, (B or 1, unknowns, N)."""
    link, training = operator.link, operator.training
    if operator.observation.pilots.stride(0) == 0:  # every block has the same training
        training = training[:1]
    source, relay = delayed(training[:, 0], link.taps), delayed(training[:, 1], link.hops[1].taps)
    return torch.cat([source, relay], 1)


def _windows(link: MobileRelay, values: Tensor) -> Tensor:
    """Subblocks in Case 1, overlapping pairs of them in Case 2: (..., windows, samples)."""
    return values.unfold(-1, link.window, link.subblock)


def _least_squares(matrix: Tensor, samples: Tensor, ridge: Tensor | float) -> Tensor:
    """For each window, fit `matrix` (B or 1, windows, unknowns, n) to `samples` (B, windows, n)."""
    inverse = torch.cholesky_inverse(cholesky(matrix.conj() @ matrix.mT, ridge + TINY))
    matched = torch.einsum("bgcn,bgn->bgc", matrix.conj(), samples)
    return torch.einsum("bgcd,bgd->bgc", inverse, matched)


def deconvolve(cascade: Tensor, second: Tensor) -> Tensor:
    """(21): the first hop's taps, from those of the cascade and the second hop (last axis)."""
    columns = delayed(pad_to(second, cascade.shape[-1]), cascade.shape[-1] - second.shape[-1] + 1)
    matched = (columns.conj() * cascade[..., None, :]).sum(-1)
    return solve_ridge(columns.conj() @ columns.mT, matched, TINY)


@per_link
def _smoother(link: MobileRelay, order: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Maps from window estimates to components, and from components to every sample.

    The components are orthogonal polynomials up to `order` (26)-(28). Without an order they
    are the estimates themselves, joined by straight lines.
    """
    time = np.linspace(-1, 1, link.subcarriers)
    centres = np.lib.stride_tricks.sliding_window_view(time, link.window)[:: link.subblock].mean(1)
    if order is None and len(centres) > 1:
        left = np.clip(np.searchsorted(centres, time) - 1, 0, len(centres) - 2)
        share = (time - centres[left]) / (centres[1] - centres[0])
        unit = np.eye(len(centres), dtype=complex)
        return unit, unit[:, left] * (1 - share) + unit[:, left + 1] * share
    vandermonde = np.polynomial.legendre.legvander
    analysis, triangle = np.linalg.qr(vandermonde(centres, order or 0))
    synthesis = np.linalg.solve(triangle.T, vandermonde(time, order or 0).T)
    return analysis.astype(complex), synthesis.astype(complex)


def _estimation_interference(operator: MobileRelayOperator) -> Tensor:
    """What the estimation error (14) leaves of the data and the training, (B, 1)."""
    link, gain = operator.link, operator.link.relay_gain**2
    disturbance = gain + operator.observation.noise_variance[:, None] * (1 + gain)  # (13)
    return disturbance * _error_share(link)


def _error_share(link: MobileRelay) -> float:
    """A tap's error falls with its training's power, and multiplies all that its path carries."""
    return (link.taps / link.source_training_power + link.unknowns) / link.window


def feedback_load(nmse: Any, symbol_error_rate: Any) -> Any:
    """The right side of (36) over its left. Feedback can cancel the data only below 1."""
    return nmse + 4 * symbol_error_rate * (1 + nmse)


def _predicted_load(link: MobileRelay, components: int | None) -> float:
    """`feedback_load` for QPSK without noise, from (14) and the share that smoothing keeps."""
    windows = link.subcarriers // link.window
    kept = min(components or windows, windows) / windows
    nmse = kept * link.taps / (link.window * link.source_training_power)
    bit_errors = (1 - (1 + 2 * kept * _error_share(link)) ** -0.5) / 2  # in Rayleigh fading
    return float(feedback_load(nmse, bit_errors * (2 - bit_errors)))


class _MobileReceiver(Receiver):
    links = (MobileRelay,)
    options: DetectorOptions

    def check(self, link: Link) -> None:
        super().check(link)
        assert isinstance(link, MobileRelay)
        self.options.check_fit(link)


class SubblockOptions(DetectorOptions):
    """`smoothing` joins the subblocks' estimates by a polynomial of degree `polynomial_order`, or
    by linear interpolation.
    """

    smoothing: Literal["polynomial", "linear"] = "polynomial"
    polynomial_order: Annotated[int, Field(ge=0, le=16)] = 2

    def idle_keys(self) -> dict[str, str]:
        linear = {"polynomial_order": "with receiver.smoothing=linear"}
        return super().idle_keys() | (linear if self.smoothing == "linear" else {})


class SubblockLeastSquares(_MobileReceiver):
    """Estimates the channel by least squares in short subblocks, and smooths it over the block.

    Paper: zhang2012, equations (11) and (21).
    """

    name = "subblock_ls"
    trainable = False
    Options = SubblockOptions
    options: SubblockOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        polynomial = self.options.smoothing == "polynomial"
        self._order = self.options.polynomial_order if polynomial else None
        self.ls_regularisation = Value(0.0, 0.1)
        self.smoothing_weights = Value(1.0, size=(self._order or 0) + 1)
        self.equaliser_regularisation = Value(self.options.regularisation, 5.0)

    def check(self, link: Link) -> None:
        super().check(link)
        assert isinstance(link, MobileRelay)
        windows = link.subblocks - (link.window > link.subblock)
        if self._order is not None and windows <= self._order:
            raise InputError(
                f"receiver.polynomial_order={self._order} needs more than the {windows} "
                f"estimates a block that link.subblocks={link.subblocks} gives"
            )

    def start(self, operator: MobileRelayOperator, layer: Layer) -> State:
        return self._estimate_and_detect(operator, operator.observation.samples[:, 0], layer)

    def _estimate_and_detect(
        self, operator: MobileRelayOperator, samples: Tensor, layer: Layer
    ) -> State:
        link = operator.link
        matrix = _windows(link, _training_matrix(operator)).transpose(1, 2)
        ridge = self.ls_regularisation(layer)[..., None] * link.unknowns
        both = _least_squares(matrix, _windows(link, samples), ridge)  # (11), (23)
        first = deconvolve(*both.detach().tensor_split([link.taps], -1))
        analysis, synthesis = (constant(table, both) for table in _smoother(link, self._order))
        components = torch.cat([both, first], -1).mT @ analysis
        smooth = (components * self.smoothing_weights(layer)[:, None]) @ synthesis
        parts = smooth.tensor_split([link.taps, link.unknowns], 1)
        channels = dict(zip(("end_to_end", "rd", "sr"), parts, strict=True))
        regularisation = self.equaliser_regularisation(layer)
        error = _estimation_interference(operator)
        return State(channels, *detect(operator, channels, self.options, regularisation, error))


class DecisionFeedback(SubblockLeastSquares):
    """Repeats `subblock_ls` after subtracting the detected data, which disturb the pilots.

    Paper: zhang2012, equation (35).
    """

    name = "decision_feedback"
    trainable = True
    default_iterations = 3

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.cancellation_gain = Value(1.0, layers="steps")
        self.softness = Value(0.0, 0.5, layers="steps")

    def check(self, link: Link) -> None:
        super().check(link)
        assert isinstance(link, MobileRelay)
        if _predicted_load(link, None if self._order is None else self._order + 1) >= 1:
            warn(
                f"decision_feedback: with {link.unknowns} unknown taps in subblocks of "
                f"{link.window} samples, the first decisions are too poor for its condition (36) "
                "at any SNR. Use longer blocks, more training power, or receiver=soft."
            )

    def step(self, operator: MobileRelayOperator, state: State, layer: Layer) -> State:
        link = operator.link
        variance = state.variance * self.softness(layer)
        decided, _ = link.constellation.posterior(state.symbols, variance)
        data = to_samples(decided) * (link.relay_gain * self.cancellation_gain(layer))
        interference = convolve_cyclic(state.channels["end_to_end"], data)
        cancelled = operator.observation.samples[:, 0] - interference
        return self._estimate_and_detect(operator, cancelled, layer)


class BemOptions(DetectorOptions):
    """`oversampling` divides the spacing of the exponentials' frequencies. `functions` is their
    number: by default as many as cover the Doppler and as the pilots can tell apart.
    """

    oversampling: Annotated[int, Field(ge=1, le=32)] = 2
    functions: Annotated[int, Field(ge=1, le=64)] | None = added(None)


class BemLeastSquares(_MobileReceiver):
    """Fits oversampled complex exponentials to the whole block's channel by least squares.

    Paper: zhang2012, as a baseline.
    """

    name = "bem_ls"
    Options = BemOptions
    options: BemOptions
    trainable = False

    def check(self, link: Link) -> None:
        super().check(link)
        assert isinstance(link, MobileRelay)
        if (self.options.functions or 0) > link.periods:
            raise InputError(
                f"receiver.functions={self.options.functions}, but this link's training tells "
                f"only {link.periods} apart. link.training=random_phase tells more."
            )
        if len(self._basis(link)) * link.unknowns > link.grid[1]:
            raise InputError("receiver=bem_ls has more unknowns than link.subcarriers on this link")

    def start(self, operator: MobileRelayOperator, layer: Layer) -> State:
        link, samples = operator.link, operator.observation.samples
        basis = constant(self._basis(link), samples)
        matrix = (_training_matrix(operator)[:, :, None] * basis).flatten(1, 2)[:, None]
        taps = _least_squares(matrix, samples, 0.0)[:, 0].unflatten(1, (link.unknowns, -1)) @ basis
        by_window = _windows(link, taps).mean(-1).mT
        first = deconvolve(*by_window.tensor_split([link.taps], -1)).mT
        channels: Channels = {
            "end_to_end": taps[:, : link.taps],
            "rd": taps[:, link.taps :],
            "sr": first @ constant(_smoother(link, None)[1], first),
        }
        regularisation = self.options.regularisation
        error = _estimation_interference(operator)
        return State(channels, *detect(operator, channels, self.options, regularisation, error))

    def _basis(self, link: MobileRelay) -> np.ndarray:
        return _exponential_basis(link, self.options.oversampling, self.options.functions)


@per_link
def _exponential_basis(link: MobileRelay, oversampling: int, functions: int | None) -> np.ndarray:
    """An orthonormal basis of the exponentials that cover the cascade's Doppler spread."""
    reach = math.ceil(round(oversampling * link.cascade_cycles, 9))
    if link.training == "optimal" or link.training_period:
        reach = min(reach, (link.periods - 1) // 2)
    count = functions or 2 * reach + 1
    waves = exponentials((np.arange(count) - (count - 1) / 2) / oversampling, link.subcarriers)
    return np.linalg.qr(waves)[0].T
