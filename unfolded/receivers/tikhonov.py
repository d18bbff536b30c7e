"""he2012, Section IV: pilot-based least squares, then LMMSE detection."""

from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from unfolded.channels.bases import exponentials
from unfolded.detectors.banded_lmmse import detect_lmmse
from unfolded.dsp.ofdm import delayed, to_samples, to_tones
from unfolded.dsp.tensors import constant
from unfolded.dsp.tikhonov import Penalty, decompose
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.caching import per_link
from unfolded.links.multi_relay import MultiRelay, MultiRelayOperator
from unfolded.unfolding.method import ReceiverOptions
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer, Value

Matrix = tuple[tuple[float | complex, ...], ...]

# The L-curve's median corner, relative to the largest singular values √(N_b·N_p).
_TYPICAL_CORNER = 0.19


@per_link
def _basis(link: MultiRelay) -> tuple[np.ndarray, np.ndarray]:
    """W^T of (61), and the same summed over the periods of the pilots' time signal."""
    basis = exponentials(link.basis_cycles, link.subcarriers).T
    return basis, basis.reshape(len(basis), -1, link.pilots).sum(1) * link.pilots / link.subcarriers


def pilot_problem(operator: MultiRelayOperator) -> tuple[Tensor, Tensor]:
    """F_ρ·B[E·x_p] (B, pilots, N_b·L_e) and ȳ_p of (24), in double precision.

    The basis is too ill-conditioned for single precision, and the problem is small.
    """
    link = operator.link
    period = to_samples(operator.observation.pilots.to(torch.complex128) * link.scale)
    columns = constant(_basis(link)[1], period)[:, None] * delayed(period, link.taps)[:, None]
    received = operator.received[:, 0, :: link.subcarriers // link.pilots]
    return to_tones(columns.flatten(1, 2)).mT, received.to(torch.complex128)


def expand(operator: MultiRelayOperator, coefficients: Tensor) -> Tensor:
    """The taps (B, L_e, N) of the GCE-BEM coefficients u (B, N_b·L_e), by (60)."""
    by_tap = coefficients.unflatten(1, (-1, operator.link.taps)).mT
    taps = by_tap @ constant(_basis(operator.link)[0], coefficients)
    return taps.to(operator.observation.samples.dtype)


class LeastSquares(Receiver):
    """Fits the channel to the pilot tones by plain least squares, and detects with linear MMSE.

    Paper: he2012, with the detector (28).
    """

    name = "ls"
    links = (MultiRelay,)
    trainable = False

    def start(self, operator: MultiRelayOperator, layer: Layer) -> State:
        matrix, received = pilot_problem(operator)
        taps = expand(operator, (torch.linalg.pinv(matrix) @ received[..., None])[..., 0])
        return State({"end_to_end": taps}, *detect_lmmse(operator, taps, operator.total_noise)[:2])


class TikhonovOptions(ReceiverOptions):
    """`penalty` is the regularisation weight λ. Without it, each block takes the corner of its
    L-curve. `penalty_matrix` is the regularisation matrix L, with a column for each channel
    coefficient and the taps running fastest; `difference` penalises the change between
    neighbouring basis functions.
    """

    penalty: Annotated[float, Field(gt=0, le=1e6)] | None = None
    penalty_matrix: Literal["identity", "difference"] | Matrix = "identity"

    def check(self) -> None:
        rows = self.penalty_matrix
        if not isinstance(rows, str) and (
            len({len(row) for row in rows}) != 1 or not 0 < np.abs(rows).sum() < np.inf
        ):
            raise InputError("receiver.penalty_matrix needs finite rows of one length, not all 0")


class Tikhonov(Receiver):
    """Fits the channel to the pilots by regularised least squares, and detects with linear MMSE.

    Paper: he2012, equations (25), (26) and (28).
    """

    name = "tikhonov"
    trainable = False
    links = (MultiRelay,)
    Options = TikhonovOptions
    options: TikhonovOptions

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.regularisation = Value(1.0)
        self.detector_noise = Value(1.0)
        # 1 follows each block's L-curve, whose sharpest corner is now and then far too small.
        # 0 gives every block the typical λ.
        self.corner_weight = Value(1.0, 0.0, kind="real", layers="start")

    def check(self, link: Link) -> None:
        super().check(link)
        assert isinstance(link, MultiRelay)
        if self.options.penalty_matrix != "identity":
            _penalty(self.options.penalty_matrix, len(link.basis_cycles), link.taps)

    def start(self, operator: MultiRelayOperator, layer: Layer) -> State:
        taps = self.pilot_estimate(operator, layer)
        noise = operator.total_noise * self.detector_noise(layer)
        return State({"end_to_end": taps}, *detect_lmmse(operator, taps, noise)[:2])

    def pilot_estimate(self, operator: MultiRelayOperator, layer: Layer) -> Tensor:
        link, (matrix, received) = operator.link, pilot_problem(operator)
        if self.options.penalty_matrix == "identity":
            return expand(operator, self._solve(link, matrix, received, layer))
        penalty = _penalty(self.options.penalty_matrix, len(link.basis_cycles), link.taps)
        reduced = self._solve(link, *penalty.reduce(matrix, received), layer)
        return expand(operator, penalty.restore(matrix, received, reduced))

    def _solve(self, link: MultiRelay, matrix: Tensor, received: Tensor, layer: Layer) -> Tensor:
        spectrum = decompose(matrix, received)
        penalty: Tensor | float | None = self.options.penalty
        if penalty is None:
            typical = _TYPICAL_CORNER * (len(link.basis_cycles) * link.pilots) ** 0.5
            penalty = typical * (spectrum.corner() / typical) ** self.corner_weight(layer).double()
        return spectrum.solve(penalty * self.regularisation(layer).double())


@lru_cache(maxsize=8)
def _penalty(choice: str | Matrix, functions: int, taps: int) -> Penalty:
    if choice == "difference":
        if functions == 1:
            raise InputError("receiver.penalty_matrix=difference needs a link with Doppler")
        return Penalty(np.kron(np.diff(np.eye(functions), axis=0), np.eye(taps)))
    matrix = np.array(choice)
    if matrix.shape[1] != functions * taps:
        raise InputError(
            f"receiver.penalty_matrix has {matrix.shape[1]} columns, but this link has "
            f"{functions * taps} coefficients ({functions} basis functions on {taps} taps)"
        )
    return Penalty(matrix)
