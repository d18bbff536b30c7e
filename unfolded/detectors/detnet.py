"""Detection by projected gradient descent, with a network in the place of the projection."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.detectors.users import ToneSystem, UserDetector
from unfolded.dsp.tensors import constant
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.caching import per_link
from unfolded.unfolding.sized import Sized
from unfolded.unfolding.states import Csi, SymbolEstimate
from unfolded.unfolding.values import Layer, Value

# The hidden and the carried values of a layer, for each real unknown.
_HIDDEN, _CARRIED = 4, 1


@dataclass(frozen=True, kw_only=True)
class _Descended(SymbolEstimate):
    system: ToneSystem
    mean: Tensor  # x, (B, U, N)
    carried: Tensor  # v, (B, N, values)


class DetNet(UserDetector):
    """DetNet follows each gradient step on ‖y − H·x‖² with a neural network over all the users.

        q = x + δ·Hᴴ·(y − H·x)       z = relu(W₁·[q, v, 1])       [log-odds, v] = W₂·[z, 1]

    The next x is the mean under those odds of each level. Here the network adds to the odds that q
    has on its own, so that untrained it is a projected gradient descent. Its weights fit one number
    of users and one QAM.

    Paper: Samuel, Diskin and Wiesel, IEEE Trans. Signal Process. 67(10), 2019.
    """

    name = "detnet"
    default_iterations = 20

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.step_size = Value(0.7, layers="steps")  # δ, over the mean of HᴴH's diagonal
        self.softness = Value(0.3, layers="steps")
        self.first = Sized(partial(_weights, "first"), 0.5)
        self.second = Sized(partial(_weights, "second"), 20.0)

    def check(self, link: Link) -> None:
        super().check(link)
        if link.modulation != "qpsk" and not link.modulation.endswith("qam"):
            raise InputError(
                f"detector=detnet needs QPSK or QAM, not link.modulation={link.modulation}"
            )
        if (
            self.second.is_sized
            and self.second.entries.shape[1:3] != _weights("second", link).shape
        ):
            raise InputError(
                "detnet was trained for another link.users or link.modulation. Train it anew."
            )

    def start(self, operator: Any, csi: Csi, layer: Layer) -> _Descended:
        system = ToneSystem.of(operator, csi)
        mean = torch.zeros_like(system.gram[:, 0])
        blocks, users, tones = mean.shape
        carried = mean.real.new_zeros(blocks, tones, 2 * users * _CARRIED)
        llr = mean.real.new_zeros(
            blocks, users * tones, operator.link.constellation.bits_per_symbol
        )
        return _Descended(llr=llr, system=system, mean=mean, carried=carried)

    def step(self, operator: Any, csi: Csi, state: _Descended, layer: Layer) -> _Descended:
        system, carried, users = state.system, state.carried, state.mean.shape[1]
        length = self.step_size(layer)[..., None] * users / system.energy
        moved = state.mean + system.residual(state.mean)[0] * length
        parts = torch.cat([moved.real, moved.imag], 1).mT.clamp(-4, 4)  # (B, N, 2U)
        levels, by_bit = (constant(table, parts) for table in _levels(operator.link))
        spacing = (levels[1] - levels[0]).square() * self.softness(layer)[..., None, None]
        logits = -(parts[..., None] - levels).square() / spacing
        if self.first.is_sized and self.second.is_sized:
            hidden = _affine(self.first(layer), torch.cat([parts, carried], 2)).relu()
            output = _affine(self.second(layer), hidden)
            added, carried = output.split([logits.shape[2] * len(levels), carried.shape[2]], 2)
            logits, carried = logits + added.view(logits.shape), carried.tanh()
        mean = torch.complex(*(logits.softmax(-1) @ levels).mT.chunk(2, 1))
        zero, one = logits[..., by_bit].unflatten(-1, (2, -1)).logsumexp(-1).unbind(-1)
        # Even bits lie on the real axis, and odd bits on the imaginary one.
        llr = torch.stack((one - zero).transpose(1, 2).chunk(2, 1), -1).flatten(3).flatten(1, 2)
        return _Descended(llr=llr, system=system, mean=mean, carried=carried)


def _affine(weights: Tensor, values: Tensor) -> Tensor:
    return torch.nn.functional.linear(values, weights[:, :-1], weights[:, -1])


@per_link
def _levels(link: Link) -> tuple[np.ndarray, np.ndarray]:
    """The levels of an axis; and for each of its bits, their indices with a 0 and then with a 1."""
    points = link.constellation
    levels, first = np.unique(points.points.real.round(12), return_index=True)
    return levels, np.argsort(points.labels[first, ::2].T, axis=1, kind="stable")


def _weights(which: str, link: Any) -> Tensor:
    """Random weights with a last column of biases. The second layer's start small."""
    size, levels = 2 * link.users, len(_levels(link)[0])
    inputs, outputs, scale = size * (1 + _CARRIED), size * _HIDDEN, 2.0
    if which == "second":
        inputs, outputs, scale = outputs, size * (levels + _CARRIED), 0.05
    drawn = torch.randn(outputs, inputs + 1, generator=torch.Generator().manual_seed(0))
    return drawn * scale / inputs**0.5
