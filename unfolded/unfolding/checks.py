"""Checks of what a part returns, whose errors name the part."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import InputError, NumericalError
from unfolded.links.base import Link
from unfolded.links.caching import per_link
from unfolded.unfolding.method import Method
from unfolded.unfolding.states import ChannelEstimate


def checked_channel(part: Method, found: Any, link: Link, blocks: int) -> ChannelEstimate:
    """The channel of any result or state, without what else that holds."""
    channels, true = getattr(found, "channels", None), _channel_forms(link)
    if not isinstance(channels, dict) or "end_to_end" not in channels:
        raise refusal(part, found, "a ChannelEstimate whose channels hold 'end_to_end'")
    for name, taps in channels.items():
        if name not in true:
            raise InputError(f"{named(part)} gave a channel '{name}', which {link.name} lacks")
        shape, is_complex = (blocks, *true[name].shape), true[name].is_complex()
        check_values(part, f"the channel '{name}'", taps, shape, is_complex)
    variance = found.channel_variance
    if variance is not None:
        variance = checked_variance(part, "channel_variance", variance, channels["end_to_end"])
    return ChannelEstimate(
        channels,
        channel_variance=variance,
        response_variance=getattr(found, "response_variance", None),
        conditions=found.conditions,
    )


def check_values(
    part: Method, what: str, values: Any, shape: tuple[int, ...], is_complex: bool
) -> None:
    """Raise an error unless `values` is a finite tensor of this shape and kind."""
    if not isinstance(values, Tensor) or values.is_complex() != is_complex:
        kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
        wanted = "complex" if is_complex else "real"
        raise InputError(f"{named(part)} gave {what} as {kind}, not as a {wanted} tensor")
    if values.shape != shape:
        raise InputError(
            f"{named(part)} gave {what} in the shape {tuple(values.shape)}, not {tuple(shape)}"
        )
    # A sum is finite only if every term is, and it costs less than testing each.
    if not values.is_meta and not values.sum().isfinite():
        raise NumericalError(f"{named(part)} gave NaN or infinity in {what}")


def checked_variance(part: Method, what: str, variance: Any, like: Tensor) -> Tensor:
    """`variance` in the shape of the values `like`, whose error it states."""
    if isinstance(variance, int | float):
        variance = torch.full_like(like.real, variance)
    # With fewer axes, one value for each block could pass for one for each tone.
    if isinstance(variance, Tensor) and variance.dim() in (0, like.dim()):
        with contextlib.suppress(RuntimeError):
            variance = variance.expand(like.shape)
    check_values(part, what, variance, like.shape, False)
    if not variance.is_meta and variance.min() < 0:
        raise InputError(f"{named(part)} gave a negative {what}")
    return variance


def refusal(part: Method, found: Any, wanted: str) -> InputError:
    return InputError(f"{named(part)} returned a {type(found).__name__}; it must return {wanted}")


def named(part: Method) -> str:
    return f"the {part.part_kind} {part.name}"


@per_link
def _channel_forms(link: Link) -> dict[str, Tensor]:
    """One block's channels, with their shapes and types but without values."""
    truth = link.draw(1, link.snr_range_db[1], split="train")[1]
    return {name: taps[0].to("meta") for name, taps in truth.channels.items()}
