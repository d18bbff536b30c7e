"""`adaptive` as a channel estimator in a system of Sionna's blocks."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.constellations import Modulation
from unfolded.dsp.tensors import TINY, constant, power
from unfolded.errors import InputError, NumericalError
from unfolded.extras import sionna
from unfolded.links.blocks import Observation
from unfolded.links.mimo_uplink import MimoUplink
from unfolded.receivers.making import make_receiver

_NAME = "unfolded.sionna_estimator"


def sionna_estimator(
    resource_grid: Any,
    modulation: Modulation = "16qam",
    data_aided: bool = True,
    *,
    weights: str | Path | None = "pretrained",
    antenna_rows: int | None = None,
) -> Callable[[Tensor, Any], tuple[Tensor, Tensor]]:
    """A Sionna `BaseChannelEstimator`: `h_hat, err_var = estimator(y, no)`, in Sionna's shapes.

    Every stream counts as a user, and every receiver is estimated on its own. The channel may have
    any scale. No gradient passes through it.

    Args:
        resource_grid: a `ResourceGrid` with Kronecker pilots, of any values. Guard tones and a
            null at DC are allowed.
        modulation: of the data, which must have unit power and be the same for all streams.
        data_aided: whether to estimate from the detected data too, or from the pilots alone.
        weights: a file, "pretrained", or None for the untrained receiver.
        antenna_rows: of the receiver's panel. By default it is taken as nearly square; a wrong
            shape costs about 1 dB.
    """
    ofdm = sionna("ofdm", _NAME)
    if not isinstance(resource_grid, ofdm.ResourceGrid):
        raise InputError(f"{_NAME} takes a ResourceGrid, not a {type(resource_grid).__name__}")
    link = _link_of(resource_grid, modulation)
    options = {} if data_aided else {"iterations": 0}
    receiver: Any = make_receiver("adaptive", weights=weights, link=link, **options)

    @cache
    def link_with(antennas: int) -> MimoUplink:
        return link.replace(antennas=antennas, antenna_rows=antenna_rows)

    class AdaptiveChannelEstimator(ofdm.BaseChannelEstimator):  # type: ignore[name-defined]
        @torch.compiler.disable
        @torch.no_grad()
        def call(self, y: Tensor, no: Any) -> tuple[Tensor, Tensor]:
            if y.dim() != 5 or y.shape[3:] != link.grid:
                raise InputError(
                    f"{_NAME}: y is {tuple(y.shape)}, not (batch, receivers, antennas, "
                    f"{link.symbols} symbols, {link.subcarriers} subcarriers)"
                )
            pilots = _pilots(resource_grid).to(y)
            parts = _estimate(receiver, link_with(y.shape[2]), y, no, pilots)
            streams = resource_grid.num_tx, resource_grid.num_streams_per_tx
            mean, variance = (
                part.unflatten(0, y.shape[:2]).unflatten(3, streams) for part in parts
            )
            return mean, variance

    where = {"precision": resource_grid.precision, "device": resource_grid.device}
    return AdaptiveChannelEstimator(resource_grid, **where)


def _estimate(
    receiver: Any, link: MimoUplink, y: Tensor, no: Any, pilots: Tensor
) -> tuple[Tensor, Tensor]:
    """Each is (batch · receivers, antennas, users, symbols, tones)."""
    noise = torch.as_tensor(no, device=y.device).to(y.real.dtype)
    if noise.dim() > 3 or any(n not in (1, m) for n, m in zip(noise.shape, y.shape, strict=False)):
        raise InputError(f"{_NAME}: no is {tuple(noise.shape)}, but y is {tuple(y.shape)}")
    if not ((noise >= 0) & noise.isfinite()).all() or not y.isfinite().all():
        raise InputError(f"{_NAME}: y and no must be finite, and no not negative")
    noise = noise.reshape(*noise.shape, *[1] * (5 - noise.dim()))
    floor = power(y).mean((2, 3, 4), keepdim=True) * 1e-8 + TINY**3
    noise = torch.maximum(noise, floor).expand(*y.shape[:3], 1, 1).flatten(0, 1)
    tones = y.flatten(0, 1)[..., constant(link.tones, y) + link.subcarriers // 2]
    parts = []
    for samples in link.to_samples(tones * noise.rsqrt()).split(link.batch_size):
        known, unit = pilots.expand(len(samples), -1, -1, -1), noise.new_ones(len(samples))
        observation = Observation(link, samples, known, unit)
        parts.append(receiver.form(link).channel_only(observation, receiver.depth_on(link)))
    mean, variance = (torch.cat(each).transpose(1, 2) for each in zip(*parts, strict=True))
    if not (mean.sum() + variance.sum()).isfinite():
        raise NumericalError(f"{_NAME} gave NaN or infinity")
    return mean * noise[..., None].sqrt(), variance * noise[..., None]


def _link_of(grid: Any, modulation: Modulation) -> MimoUplink:
    mask = grid.pilot_pattern.mask.bool().flatten(0, 1).cpu().numpy()
    rows = np.flatnonzero(mask.any((0, 2)))
    kind = f"{_NAME} does not support this grid's {type(grid.pilot_pattern).__name__}"
    if len(rows) in (0, grid.num_ofdm_symbols) or not mask[:, rows].all():
        raise InputError(
            f"{kind}: pilot_pattern must keep whole OFDM symbols for pilots, and some for data"
        )
    link = MimoUplink(
        users=len(mask),
        antennas=1,
        subcarriers=int(grid.fft_size),
        guard_tones=grid.num_guard_carriers,
        dc_null=bool(grid.dc_null),
        cyclic_prefix=int(grid.cyclic_prefix_length),
        symbols=int(grid.num_ofdm_symbols),
        pilot_symbols=tuple(rows.tolist()),
        modulation=modulation,
    )
    if not np.array_equal((_pilots(grid) != 0).cpu().numpy(), link.pilot_grid != 0):
        raise InputError(
            f"{kind}: in pilot_pattern, the {link.users} streams must take turns on the tones, "
            'as with pilot_pattern="kronecker"'
        )
    return link


def _pilots(grid: Any) -> Tensor:
    """(users, symbols, used tones)."""
    mask, values = grid.pilot_pattern.mask.bool(), grid.pilot_pattern.pilots
    return values.new_zeros(mask.shape).masked_scatter(mask, values).flatten(0, 1)
