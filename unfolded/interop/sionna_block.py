"""`receive` as a channel estimator in a system of Sionna's blocks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.constellations import Modulation
from unfolded.errors import InputError
from unfolded.extras import sionna
from unfolded.interop.grids import checked_grid
from unfolded.interop.receive import Weights, bands_of, load_receiver, receive

_NAME = "unfolded.sionna_estimator"


def sionna_estimator(
    resource_grid: Any,
    modulation: Modulation = "16qam",
    data_aided: bool = True,
    *,
    weights: Weights = "pretrained",
    antenna_rows: int | None = None,
) -> Any:
    """Make a channel estimator that takes the place of one of Sionna's, for any pilot pattern.

    It runs `receive` on each receiver's antennas. With precoding, it estimates the effective
    channel of each stream. It needs the `sionna` extra. No gradient passes through it.

    Args:
        resource_grid: A Sionna `ResourceGrid`, such as that of a `PUSCHTransmitter`.
        modulation: The modulation of the data, or a list with one for each stream. The data must
            have unit power.
        data_aided: Whether the detected data also serve to estimate the channel. Otherwise only the
            pilots do.
        weights: A weights file, "pretrained" for the shipped one, or None for no weights.
        antenna_rows: The number of rows of the antenna panel. By default the panel is taken as
            nearly square. A wrong shape makes the estimate somewhat worse.

    Returns:
        A Sionna `BaseChannelEstimator`, which is called as `h_hat, err_var = estimator(y, no)`. The
            resource grid `y` has the shape (batch, receivers, antennas, symbols, subcarriers), and
            `no` is the noise variance. The estimate and the variance of its error both have the
            shape (batch, receivers, antennas, transmitters, streams, symbols, effective
            subcarriers). After a call, `estimator.is_reliable` (batch, receivers) tells whether the
            estimate passed its checks.
    """
    ofdm = sionna("ofdm", _NAME)
    if not isinstance(resource_grid, ofdm.ResourceGrid):
        raise InputError(f"{_NAME} takes a ResourceGrid, not a {type(resource_grid).__name__}")
    streams, named = (
        (resource_grid.num_tx, resource_grid.num_streams_per_tx),
        modulation if data_aided else None,
    )
    check_pattern(resource_grid, named)
    load_receiver(weights)  # a bad file is an error now

    class AdaptiveChannelEstimator(ofdm.BaseChannelEstimator):  # type: ignore[name-defined]
        @torch.compiler.disable
        def call(self, y: Tensor, no: Any) -> tuple[Tensor, Tensor]:
            received, pilots, tones, noise = as_arrays(resource_grid, y, no)
            found = receive(
                received, pilots, named, tones, noise, weights=weights, antenna_rows=antenna_rows
            )
            self.is_reliable = found.is_reliable.view(y.shape[:2])
            mean, variance = (
                part.transpose(1, 2).unflatten(2, streams).unflatten(0, y.shape[:2])
                for part in (found.channel, found.channel_variance)
            )
            return mean, variance

    where = {"precision": resource_grid.precision, "device": resource_grid.device}
    return AdaptiveChannelEstimator(resource_grid, **where)


def as_arrays(grid: Any, y: Tensor, no: Any) -> tuple[Tensor, Tensor, np.ndarray, Tensor]:
    """Sionna's `y` and `no` as the received tones, pilots, tones and noise that `receive` takes."""
    if y.dim() != 5 or y.shape[3:] != (grid.num_ofdm_symbols, grid.fft_size):
        raise InputError(
            f"y is {tuple(y.shape)}, not (batch, receivers, antennas, "
            f"{grid.num_ofdm_symbols} symbols, {grid.fft_size} subcarriers)"
        )
    try:
        noise = torch.as_tensor(no, device=y.device)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"no must be the noise variance, not a {type(no).__name__}") from None
    if noise.dim() > 3 or any(n not in (1, m) for n, m in zip(noise.shape, y.shape, strict=False)):
        raise InputError(f"no is {tuple(noise.shape)}, but y is {tuple(y.shape)}")
    noise = noise.reshape(*noise.shape, *[1] * (3 - noise.dim())).expand(y.shape[:3])
    tones = np.asarray(grid.effective_subcarrier_ind)
    return y.flatten(0, 1)[..., tones], _pilots(grid), tones, noise.flatten(0, 1)


def check_pattern(grid: Any, modulation: Any) -> None:
    """Raise `InputError` now if the grid's pilots cannot give each stream's channel."""
    pilots, tones = _pilots(grid), np.asarray(grid.effective_subcarrier_ind)
    try:
        checked = checked_grid(torch.zeros_like(pilots[:, :1]), pilots, modulation, tones, None)
        bands_of(checked, torch.zeros(1, dtype=torch.long, device=pilots.device))
    except InputError as error:
        raise InputError(f"this grid's {type(grid.pilot_pattern).__name__}: {error}") from None


def _pilots(grid: Any) -> Tensor:
    """(1, streams, symbols, used tones), with NaN at the data."""
    mask, values = grid.pilot_pattern.mask.bool(), grid.pilot_pattern.pilots
    return values.new_full(mask.shape, torch.nan).masked_scatter(mask, values).flatten(0, 1)[None]
