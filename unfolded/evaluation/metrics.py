"""Errors of one estimate, block by block."""

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, power
from unfolded.links.blocks import Truth
from unfolded.unfolding.states import Estimate, Reported


def metric_name(channel: str) -> str:
    return "nmse_db" if channel == "end_to_end" else f"nmse_{channel}_db"


def channel_errors(estimate: Reported, truth: Truth, channel: str) -> tuple[Tensor, Tensor]:
    """Squared error and channel energy, each (blocks,)."""
    found, true = estimate.channels[channel], truth.channels[channel]
    if found.shape != true.shape:
        raise ValueError(f"the estimate of '{channel}' is {found.shape}, not {true.shape}")
    found, true = found[..., truth.scored_steps], true[..., truth.scored_steps]
    return power(found - true).flatten(1).sum(1), power(true).flatten(1).sum(1)


def symbol_mean_errors(estimate: Reported, truth: Truth) -> tuple[Tensor, Tensor]:
    """The sum of each user's NMSE in each symbol, and their count. Taps are the last axis but one.

    A user in a fade counts as much as any other. One with no channel at all does not count.
    """
    found, true = (
        part.channels["end_to_end"][..., truth.scored_steps] for part in (estimate, truth)
    )
    energy = power(true).sum(-2)
    is_alive = energy > TINY
    ratios = power(found - true).sum(-2) / energy.clamp_min(TINY) * is_alive
    return ratios.flatten(1).sum(1), is_alive.flatten(1).sum(1)


def block_errors(estimate: Reported, truth: Truth) -> dict[str, tuple[Tensor, Tensor]]:
    """For each metric: each block's error, and what that error is a share of."""
    errors = {metric_name(x): channel_errors(estimate, truth, x) for x in estimate.channels}
    if not isinstance(estimate, Estimate):
        return errors
    wrong = (estimate.bits != truth.bits)[:, truth.scored_symbols]
    _, symbols, bits = wrong.shape
    any_wrong = wrong[..., 0]
    for bit in range(1, bits):
        any_wrong = any_wrong | wrong[..., bit]
    bit_errors, symbol_errors = wrong.flatten(1).sum(1), any_wrong.sum(1)
    return {
        "ber": (bit_errors, torch.full_like(bit_errors, symbols * bits)),
        "ser": (symbol_errors, torch.full_like(symbol_errors, symbols)),
    } | errors


def codeword_errors(estimate: Reported, truth: Truth) -> dict[str, tuple[Tensor, Tensor]]:
    """`bler` as `block_errors` would give it, if the link has a code. Decoding takes time."""
    if truth.code is None or truth.messages is None or not isinstance(estimate, Estimate):
        return {}
    wrong = (truth.code.decode(estimate.llr) != truth.messages).any(-1)
    return {"bler": (wrong.sum(1), torch.full_like(wrong.sum(1), wrong.shape[1]))}


def score(estimate: Reported, truth: Truth) -> dict[str, float]:
    """Compare one iteration's estimate with the truth, and return the metrics of that batch.

    It gives no confidence intervals: use `evaluate` for figures that you will report.

    Args:
        estimate: One element of the list that a receiver returns, usually the last.
        truth: The truth from the same call of `link.draw` as the receiver's observation.

    Returns:
        The metrics by name. `ber` and `ser` are the bit and symbol error rates before decoding.
            `nmse_db` is the total squared error of the end-to-end channel over its total energy, in
            dB; `nmse_sr_db`, `nmse_rd_db` and `nmse_sd_db` are the same for the hops that the
            receiver estimates. A coded link adds `bler`, the share of wrong codewords, and
            `goodput`, the correctly decoded message bits per tone and OFDM symbol. An estimator has
            only the NMSE.

    Examples:
        >>> import unfolded
        >>> observation, truth = unfolded.make_link("multi_relay").draw(blocks=4, snr_db=20)
        >>> sorted(score(unfolded.make_receiver("vi")(observation)[-1], truth))
        ['ber', 'nmse_db', 'ser']
    """
    scores, found = {}, block_errors(estimate, truth) | codeword_errors(estimate, truth)
    for name, (errors, totals) in found.items():
        ratio = errors.detach().double().sum() / totals.double().sum()
        scores[name] = float(10 * ratio.log10() if name.endswith("_db") else ratio)
    if truth.code and "bler" in scores:
        scores["goodput"] = truth.code.peak_goodput * (1 - scores["bler"])
    return scores
