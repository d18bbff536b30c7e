"""The training loss, taken at every layer."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from unfolded.errors import InputError
from unfolded.evaluation.metrics import channel_errors
from unfolded.links.blocks import Truth
from unfolded.training.sharing import Share
from unfolded.unfolding.states import Estimate, Reported

LossKind = Literal["bits", "channel", "both"]

# In `both`, 1 dB of channel error is worth about 7 % of the bit loss.
_CHANNEL_WEIGHT = 0.3
_CALIBRATION_WEIGHT = 0.1
# Keeps groups without errors from dominating through the logarithm.
_BIT_FLOOR, _CHANNEL_FLOOR = 1e-3, 1e-9
# Past this, a bit's loss grows only logarithmically. Else the few blocks that fail with great
# confidence would decide every gradient.
_LARGEST_ENTROPY = 8.0


class _Terms(NamedTuple):
    """What a layer's loss is made of, for each block."""

    entropy: Tensor
    errors: Tensor
    energy: Tensor
    miscalibration: Tensor
    rd_errors: Tensor
    rd_energy: Tensor


def deep_loss(
    estimates: Sequence[Reported],
    truth: Truth,
    kind: LossKind,
    groups: int,
    rd_weight: float = 0.0,
    window: int | None = None,
    share: Share | None = None,
) -> Tensor:
    """The logarithm of the bits' cross-entropy, of the NMSE, or a sum of both, over all layers.

    The batch is `groups` runs of blocks that share an SNR. Taking the logarithm within each
    makes a relative gain count alike at every SNR, as it does on a plot.

    Args:
        rd_weight: adds the logarithm of the second hop's NMSE.
        window: without it, each layer counts twice as much as the one before. With it, the last
            layer of each window counts by its depth. The others count a quarter as much, since a
            loss so soon after the cut is short-sighted.
        share: which of the batch's blocks these are, if other processes have the rest.
    """
    stacked = torch.stack([torch.stack(_terms(x, truth, kind, rd_weight)) for x in estimates], 1)
    stacked = share.joined(stacked) if share else stacked
    means = _Terms(*torch.stack([x.mean(-1) for x in stacked.tensor_split(groups, -1)], -1))

    def level(errors: Tensor, energy: Tensor) -> Tensor:
        return (errors / (energy + _CHANNEL_FLOOR) + _CHANNEL_FLOOR).log().mean(-1)

    losses = _CALIBRATION_WEIGHT * _Terms(*stacked).miscalibration.mean(-1)
    if rd_weight:
        losses = losses + rd_weight * level(means.rd_errors, means.rd_energy)
    if kind != "channel" and isinstance(estimates[-1], Estimate):
        losses = losses + (means.entropy + _BIT_FLOOR).log().mean(-1)
    if kind != "bits":
        losses = losses + level(means.errors, means.energy) * (
            _CHANNEL_WEIGHT if kind == "both" else 1
        )
    count = len(estimates)
    weights = [0.5**distance for distance in range(count)][::-1]
    if window:
        weights = [(n + 1) * (0.25 if (count - 1 - n) % window else 1) for n in range(count)]
    return (losses * losses.new_tensor(weights)).sum() / sum(weights)


def _terms(estimate: Reported, truth: Truth, kind: LossKind, rd_weight: float) -> _Terms:
    """Those that the loss does not use are 0."""
    zero = truth.symbols.real.new_zeros(len(truth.symbols))
    entropy = errors = energy = miscalibration = zero
    if rd_weight and "rd" not in estimate.channels:
        raise InputError(
            "trainer.rd_weight needs an estimate of the second hop, as on mobile_relay"
        )
    second_hop = channel_errors(estimate, truth, "rd") if rd_weight else (zero, zero)
    if kind != "channel" and isinstance(estimate, Estimate):
        llr, bits = estimate.llr[:, truth.scored_symbols], truth.bits[:, truth.scored_symbols]
        by_bit = torch.nn.functional.softplus(torch.where(bits, -llr, llr))
        beyond = (by_bit / _LARGEST_ENTROPY).clamp_min(1).log()
        entropy = (by_bit.clamp_max(_LARGEST_ENTROPY) + _LARGEST_ENTROPY * beyond).mean((1, 2))
    if kind != "bits":
        errors, energy = channel_errors(estimate, truth, "end_to_end")
        if estimate.channel_variance is not None:
            # 0 if the error is as stated. It trains the statement, and leaves the error alone.
            stated = estimate.channel_variance[..., truth.scored_steps].flatten(1).sum(1)
            ratio = (errors.detach() + _CHANNEL_FLOOR) / (stated + _CHANNEL_FLOOR)
            miscalibration = (ratio.log().square() + 1).sqrt() - 1
    return _Terms(entropy, errors, energy, miscalibration, *second_hop)
