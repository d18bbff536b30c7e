"""The training loss, taken at every layer."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from unfolded.errors import InputError
from unfolded.evaluation.metrics import channel_errors
from unfolded.links.blocks import Truth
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


def layer_loss(
    estimate: Reported, truth: Truth, kind: LossKind, groups: int, rd_weight: float = 0.0
) -> Tensor:
    """The logarithm of the bits' cross-entropy, of the NMSE, or a sum of both.

    The batch is `groups` runs of blocks that share an SNR. Taking the logarithm within each
    makes a relative gain count alike at every SNR, as it does on a plot. `rd_weight` adds the
    logarithm of the second hop's NMSE.
    """

    def by_group(values: Tensor) -> Tensor:
        return torch.stack([part.mean() for part in values.tensor_split(groups)])

    def level(errors: Tensor, energy: Tensor) -> Tensor:
        ratio = by_group(errors) / (by_group(energy) + _CHANNEL_FLOOR)
        return (ratio + _CHANNEL_FLOOR).log().mean()

    loss = truth.symbols.real.new_zeros(())
    if rd_weight:
        if "rd" not in estimate.channels:
            raise InputError(
                "trainer.rd_weight needs an estimate of the second hop, as on mobile_relay"
            )
        loss = loss + rd_weight * level(*channel_errors(estimate, truth, "rd"))
    if kind != "channel" and isinstance(estimate, Estimate):
        llr, bits = estimate.llr[:, truth.scored_symbols], truth.bits[:, truth.scored_symbols]
        entropy = torch.nn.functional.softplus(torch.where(bits, -llr, llr))
        beyond = (entropy / _LARGEST_ENTROPY).clamp_min(1).log()
        entropy = entropy.clamp_max(_LARGEST_ENTROPY) + _LARGEST_ENTROPY * beyond
        loss = loss + (by_group(entropy) + _BIT_FLOOR).log().mean()
    if kind != "bits":
        errors, energy = channel_errors(estimate, truth, "end_to_end")
        loss = loss + level(errors, energy) * (_CHANNEL_WEIGHT if kind == "both" else 1)
        if estimate.channel_variance is not None:
            stated = estimate.channel_variance[..., truth.scored_steps].flatten(1).sum(1)
            loss = loss + _CALIBRATION_WEIGHT * _miscalibration(stated, errors)
    return loss


def _miscalibration(stated: Tensor, errors: Tensor) -> Tensor:
    """0 if each block's error is as stated. It trains the statement, and leaves the error alone."""
    ratio = (errors.detach() + _CHANNEL_FLOOR) / (stated + _CHANNEL_FLOOR)
    return (ratio.log().square() + 1).sqrt().mean() - 1


def deep_loss(
    estimates: Sequence[Reported],
    truth: Truth,
    kind: LossKind,
    groups: int,
    rd_weight: float = 0.0,
    window: int | None = None,
) -> Tensor:
    """A weighted mean over layers, in which each counts twice as much as the one before.

    With a `window`, the last layer of each counts by its depth. The others count a quarter as much,
    since a loss so soon after the cut is short-sighted.
    """
    count = len(estimates)
    weights = [0.5**distance for distance in range(count)][::-1]
    if window:
        weights = [(n + 1) * (0.25 if (count - 1 - n) % window else 1) for n in range(count)]
    losses = [layer_loss(estimate, truth, kind, groups, rd_weight) for estimate in estimates]
    weighted = [weight * loss for weight, loss in zip(weights, losses, strict=True)]
    return torch.stack(weighted).sum() / sum(weights)
