"""A link's offsets of frequency and timing: drawing them, and turning blocks by them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant
from unfolded.links.blocks import Channels, Observation
from unfolded.links.caching import per_link
from unfolded.links.impairments import Offsets, per_block, rotation, window

if TYPE_CHECKING:
    from unfolded.links.base import Link


def draw_offsets(link: Link, random: Random, blocks: int) -> Offsets | None:
    frequency, timing = link.setting("frequency_offset"), link.setting("timing_offset")
    if not frequency and not timing:
        return None
    own = random.aside()
    return Offsets(own.uniform(blocks) * frequency, own.integers(timing + 1, blocks))


def without_prefix(link: Link, samples: Tensor, random: Random) -> Tensor:
    """What the destination's window takes of each symbol (blocks, ..., prefix and samples)."""
    prefix, offsets = samples.shape[-1] - link.grid[1], draw_offsets(link, random, len(samples))
    return (
        window(samples, prefix - offsets.timing, link.grid[1]) if offsets else samples[..., prefix:]
    )


@per_link
def sample_times(link: Link) -> np.ndarray:
    """Of each sample in `grid`, from the block's middle, in symbols without their prefix."""
    rows, size = link.grid
    times = np.c_[:rows] * (1 + getattr(link, "cyclic_prefix", 0) / size) + np.arange(size) / size
    return times - times.mean()


@per_link
def step_times(link: Link) -> np.ndarray | None:
    """The same for each step of the channels, if they have steps."""
    if link.operator.has_users:
        return sample_times(link).mean(1, keepdims=True)
    hops, within_symbol = link.paths()
    if link.antenna_count > 1 or len(hops[0].time) == 1:
        return None
    return sample_times(link)[0] if within_symbol else sample_times(link).mean(1)


def turn_samples(link: Link, samples: Tensor, frequency: Tensor) -> Tensor:
    return samples * per_block(rotation(frequency, constant(sample_times(link), samples)), samples)


def turn_channels(link: Link, channels: Channels, frequency: Tensor) -> Channels:
    """Where channels move, nothing tells an offset from a Doppler shift, so they include it."""
    if not link.setting("frequency_offset") or (times := step_times(link)) is None:
        return channels
    turn = rotation(frequency, constant(times, frequency))
    return {k: x if k == "sr" else x * per_block(turn, x) for k, x in channels.items()}


def delay_channels(link: Link, channels: Channels, timing: Tensor) -> Channels:
    """Where channels are tones, nothing tells an early window from late paths."""
    if not (link.operator.has_users and link.setting("timing_offset")):
        return channels
    like = channels["end_to_end"].real
    ramp = rotation(-timing.to(like), constant(link.tones / link.grid[1], like))  # type: ignore[attr-defined]
    return {k: x * per_block(ramp, x) for k, x in channels.items()}


def with_offsets(
    link: Link, samples: Tensor, channels: Channels, offsets: Offsets | None
) -> tuple[Tensor, Channels]:
    """What `transmit` returned, as a destination with these offsets sees it."""
    if offsets is None:
        return samples, channels
    if not link._cuts_own_window:
        samples = window(samples, -offsets.timing, samples.shape[-1])
    shift, channels = offsets.frequency, delay_channels(link, channels, offsets.timing)
    return turn_samples(link, samples, shift), turn_channels(link, channels, shift)


def without_offsets(
    observation: Observation, channels: Channels, offsets: Offsets | None
) -> tuple[Observation, Channels]:
    """The samples and the channels as they would be without these offsets."""
    if offsets is None:
        return observation, channels
    link, size = observation.link, observation.link.grid[1]
    samples = window(
        turn_samples(link, observation.samples, -offsets.frequency), offsets.timing, size
    )
    channels = delay_channels(link, channels, -offsets.timing)
    channels = turn_channels(link, channels, -offsets.frequency)
    if link.paths()[1]:  # the channel has a step for each sample, which moves with the window
        channels = {name: window(taps, offsets.timing, size) for name, taps in channels.items()}
    return replace(observation, samples=samples), channels
