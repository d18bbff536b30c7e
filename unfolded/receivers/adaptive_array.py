"""`adaptive` on any resource grid, where no formula gives the prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unfolded.links.caching import per_link
from unfolded.links.mimo_operator import MimoOperator
from unfolded.links.mimo_uplink import MimoUplink
from unfolded.receivers.bands import SubBand, cut_into_bands, joined
from unfolded.receivers.slot import Slot
from unfolded.receivers.slot_checks import warn_of
from unfolded.receivers.slot_fit import Fit, SlotEstimate, SlotFit
from unfolded.receivers.variance_update import VarianceUpdate
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer

Fits = dict[int, Fit]


@dataclass(frozen=True)
class GridProblem:
    """A batch of `whole` slots, with what `SlotFit` needs to run on each of their `bands`."""

    whole: Slot
    bands: Sequence[SubBand]
    panel_rows: int
    follows_phase: bool
    plain_up_to: int = 0

    def fitter(self, index: int) -> SlotFit:
        band = self.bands[index].of(self.whole)
        return SlotFit(band, self.panel_rows, self.follows_phase, self.plain_up_to)

    def estimate(self, fits: Fits) -> SlotEstimate:
        return joined(self.whole, self.bands, [fit.estimate for fit in fits.values()])


@dataclass(frozen=True)
class ArrayState(State):
    fits: Fits


class OnArray(Receiver):
    """Learns each user's beams, delays and Doppler from the slot itself, and then from its data.

    Iteration 0 uses the pilots alone. Each further one takes the gradient of the likelihood with
    the detected data summed out, adapts the prior to it, and detects again. The receiver reads the
    slot's layout and the noise level, and none of the link's statistics.
    """

    default_iterations = 2

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.pilot_update = VarianceUpdate("start")
        self.data_update = VarianceUpdate("steps")

    def depth_for(self, whole: Receiver, link: MimoUplink) -> int:
        return whole.depth if whole.is_unfolded else self.default_iterations

    def iterate(self, problem: GridProblem, fits: Fits | None, index: int) -> Fits:
        """Iteration `index` on each band. The first has no `fits` to go on from."""
        layer, bands = Layer(index, problem.whole.noise[:, None]), range(len(problem.bands))
        if fits is None:
            return {n: problem.fitter(n).start(self.pilot_update, layer) for n in bands}
        return {n: problem.fitter(n).step(fits[n], self.data_update, layer) for n in bands}

    def start(self, operator: MimoOperator, layer: Layer) -> ArrayState:
        return self._state(operator, None, layer)

    def step(self, operator: MimoOperator, state: ArrayState, layer: Layer) -> ArrayState:
        return self._state(operator, state.fits, layer)

    def _state(self, operator: MimoOperator, fits: Fits | None, layer: Layer) -> ArrayState:
        link, problem = operator.link, problem_of(operator)
        fits = self.iterate(problem, fits, layer.index)
        found = problem.estimate(fits)
        warn_of(found.fault)
        return ArrayState(
            {"end_to_end": found.channel},
            link.off_grid(found.symbols),
            link.off_grid(found.variance),
            fits,
            channel_variance=found.channel_variance,
            conditions={"is_reliable": found.fault == 0},
        )


def problem_of(operator: MimoOperator) -> GridProblem:
    link, observation, priors = operator.link, operator.observation, operator.bit_priors
    amplitudes = link.on_grid(operator.amplitudes.expand(1, link.symbol_count))[0]
    if priors is not None:
        priors = torch.stack([link.on_grid(bit) for bit in priors.unbind(2)], 4)
    known = observation.pilots, amplitudes.detach(), (link.constellation,) * link.users
    bands, received = _bands(link), operator.by_antenna(operator.received)
    whole = Slot(bands[0].layout, received, *known, observation.noise_variance, priors)
    return GridProblem(whole, bands, link.rows, link.frequency_offset > 0)


@per_link
def _bands(link: MimoUplink) -> list[SubBand]:
    data = np.broadcast_to(link.has_data, link.pilot_grid.shape)
    pilots = np.ones(data.shape) if link.is_superimposed else link.pilot_grid
    return cut_into_bands(link.tones, pilots, data, link.cyclic_prefix / link.subcarriers, 1)
