"""A first look at a slot's pilots: where the paths lie, the frequency offsets, and the noise.

Shapes: B slots, U streams, A antennas, G groups of pilot symbols, and F delays over a whole symbol.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special
import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, constant, power, scatter
from unfolded.priors.layout import Layout
from unfolded.priors.phase import USUAL_OFFSET

# The chance that one delay of pure noise passes for a path.
_FALSE_ALARM = 1e-6
# Below this share of the strongest path, the taper's side lobes would pass for paths.
_SIDE_LOBES = 2e-5
# In symbols: how early the strongest path is sought on a sparse comb, and how far apart the paths
# before it may lie, from each other and from it.
_EARLIEST, _LARGEST_GAP, _LOOK_BACK = 0.09, 0.035, 0.1
# In radians a symbol: the offsets that are sought, and the spread of those that are not small.
_LARGEST_OFFSET, _WIDE_OFFSET = 0.7, 0.25


@dataclass(frozen=True)
class DelaySpectrum:
    """Tones matched to each stream's pilots, and transformed to delays.

    Attributes:
        values: (B, U, A, G, F).
        gains: (B, U, G), the variance of each value under white noise of unit power.
        profile: (B, U, F), their mean power over the groups with many pilots, in units of noise.
        floor: (B, U, 1), the level of the profile where there is no path.
        threshold: (B, U, 1), the level above which there is one.
    """

    layout: Layout
    values: Tensor
    gains: Tensor
    profile: Tensor
    floor: Tensor
    threshold: Tensor

    @classmethod
    def of(
        cls, layout: Layout, tones: Tensor, pilots: Tensor, on_data: bool = False
    ) -> "DelaySpectrum":
        """From `tones` (B, A, T', K) and `pilots` (B, U, T', K), on the layout's `pilot_rows`.

        Decided symbols can stand for the pilots `on_data`, whose rows are one group.
        """
        grid = layout.grid
        merging = (
            torch.ones_like(tones[0, :1, :, 0]) if on_data else constant(layout.merging, tones)
        )
        tapered = pilots.conj() * constant(layout.tapers[on_data], tones)[:, None]
        matched = merging @ (tones[:, None] * tapered[:, :, None])
        on_grid = scatter(matched, constant(grid.bins, tones), grid.transform_size)
        values = torch.fft.ifft(on_grid, norm="forward")
        gains = power(tapered).sum(3) @ merging.real.T
        # A group with few pilots would spread the paths over all delays.
        is_rich = gains > 0.45 * gains.amax(2, keepdim=True)
        shares = is_rich / (gains * is_rich.sum(2, keepdim=True) + TINY)
        profile = (power(values).mean(2) * shares[..., None]).sum(2)
        terms = max(1, tones.shape[1] * (1 if tones.is_meta else int(is_rich.sum(2).min())))
        quartile, rare = scipy.special.gammaincinv(terms, [0.25, 1 - _FALSE_ALARM]) / terms
        floor = profile.kthvalue(max(1, profile.shape[2] // 4), 2, keepdim=True)[0] / quartile
        return cls(layout, values, gains, profile, floor, floor * rare * 1.3)

    @property
    def _delays(self) -> Tensor:
        """In symbols, from -1/2 to 1/2."""
        return torch.fft.fftfreq(
            self.profile.shape[2], dtype=self.floor.dtype, device=self.floor.device
        )

    def strongest(self) -> Tensor:
        """The delay (B, U, 1) of each stream's strongest path, in symbols."""
        reach = 1 / constant(self.layout.row_spacing, self.floor)[:, None]
        early = torch.where(reach < 0.3, (0.45 * reach).clamp_max(_EARLIEST), 0.5 * reach)
        is_inside = (self._delays >= -early) & (self._delays < reach - early)
        return self._delays[(self.profile * is_inside).argmax(2, keepdim=True)]

    def shift(self) -> Tensor:
        """The delay (B, U, 1), in symbols, by which the grid must move to hold each first path."""
        grid, size, strongest = self.layout.grid, self.profile.shape[2], self.strongest()
        reach = 1 / constant(self.layout.row_spacing, self.floor)[:, None]
        back = torch.arange(max(2, math.ceil(_LOOK_BACK * size)), device=strongest.device)
        before = self.profile.gather(2, ((strongest * size).round().long() - back) % size)
        is_path = before > torch.maximum(self.threshold, before[..., :1] * _SIDE_LOBES)
        last = (back * (is_path & (back < 0.4 * reach * size))).cummax(2)[0]
        is_joined = (back - last <= _LARGEST_GAP * size).cumprod(2)
        # The taper widens a path by up to two cells.
        first = strongest - ((last * is_joined).amax(2, keepdim=True) - 4).clamp_min(0) / size
        lead = constant(self.layout.pilot_sampling.lead, first)
        is_held = first * grid.span >= -(lead / 2).maximum(lead.clamp_max(1))
        is_held = is_held & (first < reach.clamp_max(0.25) / 4)
        return first * ~is_held * is_path[..., :1]

    def offset(self) -> Tensor:
        """Each stream's likeliest frequency offset (B, U), in radians a symbol."""
        times = np.array([np.mean(group) for group in self.layout.groups])
        most = min(_LARGEST_OFFSET, np.pi / np.diff(times).min(initial=1e9))
        if len(times) == 1:
            return torch.zeros_like(self.floor[..., 0])
        steps = math.ceil(8 * most * np.ptp(times))
        trials = self.floor.new_tensor(np.linspace(-most, most, 2 * steps + 1))
        apart = (self._delays - self.strongest() + 0.5) % 1 - 0.5
        is_near = apart.abs() < (0.4 / constant(self.layout.row_spacing, apart)[:, None]).clamp_max(
            1 / 16
        )
        wiener = (1 - self.floor / (self.profile + TINY)).clamp_min(0) * is_near
        products = ((self.values * wiener[:, :, None, None]) @ self.values.mH).sum(2)
        angles = trials[:, None] * trials.new_tensor(times)
        turns = torch.polar(torch.ones_like(angles), angles)
        match = torch.einsum("wg,bugh,wh->buw", turns.conj(), products, turns).real
        # Each independent delay fills about three places of the spectrum.
        match = match / (3 * self.floor * self.gains.sum(2, keepdim=True) + TINY)
        small, wide = (
            -(trials / x).square() / 2 - math.log(x) for x in (USUAL_OFFSET, _WIDE_OFFSET)
        )
        return trials[(match + torch.logaddexp(small, wide - 1)).argmax(2)]

    def stands_out(self, noise: Tensor) -> Tensor:
        """The delays (B, U, F) that clearly hold a path.

        A fit takes some of the `noise` (B, 1) with it, so the floor is not taken to be lower.
        """
        floor = torch.maximum(self.floor, noise[..., None])
        return self.profile > 1.5 * floor * (self.threshold / (self.floor + TINY)).clamp_min(1)
