"""`receive`: the channel and the LLRs of any resource grid, from arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.constellations import Modulation
from unfolded.dsp.tensors import pad_to, power
from unfolded.errors import InputError, NumericalError
from unfolded.interop.grids import Grid, checked_grid, relative
from unfolded.links.mimo_uplink import MimoUplink, panel_rows
from unfolded.receivers.adaptive_array import Fits, GridProblem
from unfolded.receivers.bands import SubBand, cut_into_bands
from unfolded.receivers.making import make_receiver
from unfolded.receivers.slot import Slot
from unfolded.receivers.slot_checks import warn_of
from unfolded.receivers.slot_fit import SlotEstimate

# The grid of delays spans this share of a symbol, and begins at least so many cells early.
_DELAY_SPAN, _LEAST_LEAD = 0.22, 9
# With so few tones times √antennas, a fitted profile would mostly be one of the noise.
_SMALL_SLOT = 112
# Slots are run together until their channels hold this many values.
_VALUES_AT_ONCE = 2**20

Weights = str | Path | None


@dataclass(frozen=True)
class Reception:
    """What `receive` returns: NumPy arrays or tensors, as it was given.

    Attributes:
        channel: (slots, streams, antennas, symbols, tones). Away from a stream's pilots it is 0.
        channel_variance: of the error of each entry of `channel`.
        llr: log P(1) - log P(0), (slots, streams, symbols, tones, bits), or None without a
            modulation. It is 0 where a stream sends no data, and past the bits of its symbols.
        noise_variance: (slots,), of the noise and the interference at a mean antenna.
        is_reliable: (slots,), false where the estimate failed a check.
    """

    channel: Any
    channel_variance: Any
    llr: Any
    noise_variance: Any
    is_reliable: Any


def receive(
    received: Any,
    pilots: Any,
    modulation: Modulation | Sequence[Modulation] | None = None,
    tones: Any = None,
    noise_variance: Any = None,
    *,
    weights: Weights = "pretrained",
    antenna_rows: int | None = None,
) -> Reception:
    """Estimate the channel of your own OFDM slots, with any pilots, and detect their data.

    It runs the `adaptive` receiver, and needs neither a link nor the channel's statistics. It finds
    each stream's paths and frequency offset, follows a phase that all streams share, and whitens
    interference. Where the estimate fails a check, its stated error grows, `is_reliable` is false,
    and one `SettingsWarning` names the likely cause. No gradient passes through it.

    Args:
        received: The complex tones after the FFT, of shape (slots, antennas, symbols, tones), from
            the lowest frequency up. They may have any scale.
        pilots: What each stream sends, of shape (slots or 1, streams, symbols, tones). An entry is
            the pilot's value, 0 where the stream is silent, or NaN where the value is unknown.
        modulation: The modulation of the data, such as "16qam", or a list with one for each stream.
            NaN in `pilots` then marks data of unit power. Without it, nothing is detected, and only
            the places where every stream is known are used.
        tones: Each tone's distance from the carrier in subcarrier spacings, of shape (tones,). It
            is needed only if the tones have gaps between them.
        noise_variance: The noise power on one tone, at the scale of `received` and not in dB: one
            value, (slots,) or (slots, antennas). More noise than this is still found, but less is
            not, so leave it out if in doubt.
        weights: A weights file of `adaptive` on `mimo_uplink`, "pretrained" for the shipped one, or
            None for no weights.
        antenna_rows: The number of rows of the antenna panel. By default the panel is taken as
            nearly square.

    Returns:
        An object with five arrays, which are tensors if `received` is one and NumPy arrays
            otherwise. `channel` (slots, streams, antennas, symbols, tones) is the estimate, and
            `channel_variance` is the variance of its error, in the same shape. `llr` (slots,
            streams, symbols, tones, bits) is log P(1) - log P(0) for each bit, or None without a
            modulation. `noise_variance` (slots,) is the power of the noise and the interference.
            `is_reliable` (slots,) is false where a check failed.

    Examples:
        >>> random = np.random.default_rng(0)
        >>> sent = np.exp(0.5j * np.pi * (random.integers(4, size=(1, 1, 6, 48)) + 0.5))
        >>> pilots = np.where(np.c_[:6] == 0, sent, np.nan)
        >>> noise = 0.1 * random.normal(size=(1, 1, 6, 48, 2)) @ [1, 1j]
        >>> found = receive(sent * np.exp(-0.2j * np.arange(48)) + noise, pilots, "qpsk")
        >>> found.llr.shape, bool(found.is_reliable[0])
        ((1, 1, 6, 48, 2), True)
    """
    grid = checked_grid(received, pilots, modulation, tones, noise_variance)
    parts = [(run.slots, run.result()) for run in runs(grid, weights, antenna_rows)]
    order = torch.cat([slots for slots, _ in parts]).argsort()
    found = {
        name: torch.cat([part[name] for _, part in parts])[order] if len(parts) > 1 else values
        for name, values in parts[0][1].items()
    }
    warn_of(fault := found.pop("fault"))
    found["is_reliable"] = fault == 0
    if not isinstance(received, Tensor):
        return Reception(**{"llr": None} | {name: x.numpy() for name, x in found.items()})
    return Reception(**{"llr": None} | found)


class GridRun:
    """The iterations on those `slots` of a grid that share a pattern. A decoder may add more."""

    @torch.no_grad()
    def __init__(
        self, grid: Grid, slots: Tensor, bands: Sequence[SubBand], receiver: Any, rows: int
    ) -> None:
        self.slots, self._form, self._index = slots, receiver.form(_any_uplink()), 0
        received, noise = grid.received[slots], grid.noise[slots]
        # Each antenna is brought to the same told noise, and the slot to about unit power.
        levels = (noise / noise.amax(1, keepdim=True)).nan_to_num(1.0).clamp_min(1e-24).sqrt()
        peak = (received.abs().amax((2, 3)) / levels).amax(1, keepdim=True)
        self._scale = (levels * torch.where(peak > 0, peak, 1))[..., None, None]
        received = received / self._scale
        level = power(received).mean((1, 2, 3), keepdim=True).sqrt().clamp_min(1e-6)
        self._scale = self._scale * level
        told = noise[:, 0] / self._scale[:, 0, 0, 0] / self._scale[:, 0, 0, 0]
        pilots, data = grid.known(slots)
        # Only a modulation ties the pilots' unit to anything.
        self._unit = 1.0 if grid.constellations else float(pilots.abs().max())
        pilots = pilots / self._unit
        whole = Slot(
            bands[0].layout, received / level, pilots, data.to(told), grid.constellations, told
        )
        self._problem = GridProblem(whole, bands, rows, follows_phase=True, plain_up_to=_SMALL_SLOT)
        self._fits: Fits = self._form.iterate(self._problem, None, 0)
        self.iterate(None, receiver.depth_on(_any_uplink()) if grid.constellations else 0)

    @torch.no_grad()
    def iterate(self, priors: Tensor | None, count: int = 1) -> None:
        """Run `count` more iterations, with a decoder's LLRs in the shape of `Reception.llr`."""
        self._problem = replace(self._problem, whole=replace(self._problem.whole, priors=priors))
        for _ in range(count):
            self._index += 1
            self._fits = self._form.iterate(self._problem, self._fits, self._index)

    @torch.no_grad()
    def result(self) -> dict[str, Tensor]:
        """The fields of a `Reception` so far, with the `fault` of each slot."""
        found, scale = self._problem.estimate(self._fits), self._scale[:, None]
        noise = torch.stack([fit.disturbance.mean_power for fit in self._fits.values()]).mean(0)
        result = {
            "channel": found.channel * (gain := scale / self._unit),
            "channel_variance": found.channel_variance * gain * gain,
            "noise_variance": noise * scale.square().mean((1, 2, 3, 4)),
        } | ({"llr": self.llr(found)} if self._problem.whole.constellations else {})
        if not all(values.isfinite().all() for values in result.values()):
            raise NumericalError("unfolded.receive gave NaN or infinity; try complex128 samples")
        return result | {"fault": found.fault}

    def llr(self, found: SlotEstimate) -> Tensor:
        whole = self._problem.whole
        parts = whole.by_stream(
            lambda points, *given: points.extrinsic(*given),
            found.symbols,
            found.variance,
            whole.priors,
        )
        bits = max(part.shape[-1] for part in parts)
        return (
            torch.cat([pad_to(part, bits) for part in parts], 1) * (whole.amplitudes > 0)[..., None]
        )


def runs(grid: Grid, weights: Weights, antenna_rows: int | None) -> Iterator[GridRun]:
    """A run for each batch of slots with one pattern."""
    antennas = grid.received.shape[1]
    if antenna_rows is not None and (antenna_rows < 1 or antennas % antenna_rows):
        raise InputError(f"antenna_rows={antenna_rows} does not divide the {antennas} antennas")
    receiver, rows = load_receiver(weights), antenna_rows or panel_rows(antennas)
    size = max(1, _VALUES_AT_ONCE // (grid.pilots[0].numel() * antennas))
    for slots in grid.by_pattern():
        bands = bands_of(grid, slots)
        for batch in slots.split(size):
            yield GridRun(grid, batch, bands, receiver, rows)


def bands_of(grid: Grid, slots: Tensor) -> list[SubBand]:
    """The bands of these slots, which share a pattern."""
    pilots, data = (part.cpu().numpy() for part in grid.known(slots[:1]))
    return _bands(_LayoutKey(grid.tones, pilots[0].astype(complex), data))


def load_receiver(weights: Weights) -> Any:
    if weights in (None, "pretrained"):
        return _shipped(weights)
    return make_receiver("adaptive", weights=weights, link=_any_uplink())


@lru_cache(maxsize=2)
def _shipped(weights: str | None) -> Any:
    return make_receiver("adaptive", weights=weights, link=_any_uplink())


@lru_cache(maxsize=1)
def _any_uplink() -> MimoUplink:
    return MimoUplink(training="dmrs")


@dataclass(frozen=True, eq=False)
class _LayoutKey:
    """A key of the cache of bands. Pilots that differ by a sequence which all streams share, as
    those of successive slots do, have the same layout."""

    tones: np.ndarray
    pilots: np.ndarray
    data: np.ndarray

    def __hash__(self) -> int:
        return hash((self.tones.tobytes(), self.data.tobytes(), (self.pilots != 0).tobytes()))

    def __eq__(self, other: Any) -> bool:
        is_alike = hash(self) == hash(other) and self.pilots.shape == other.pilots.shape
        mine, theirs = (relative(torch.tensor(each.pilots)) for each in (self, other))
        return is_alike and torch.allclose(mine, theirs, 1e-3, 1e-4)


@lru_cache(maxsize=8)
def _bands(pattern: _LayoutKey) -> list[SubBand]:
    return cut_into_bands(pattern.tones, pattern.pilots, pattern.data, _DELAY_SPAN, _LEAST_LEAD)
