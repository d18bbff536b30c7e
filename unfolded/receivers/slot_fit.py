"""Fitting a prior to a slot: first to its pilots, and then to its data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, constant, power
from unfolded.priors.adapted import AdaptedPrior, Alignment, BeamBelief
from unfolded.priors.motion import USUAL_SPREAD
from unfolded.receivers.disturbance import Disturbance
from unfolded.receivers.slot import Detection, Slot
from unfolded.receivers.slot_checks import (
    Fault,
    disagrees_with_pilots,
    doubt,
    has_other_constellation,
    missed_power,
    noise_rise,
)
from unfolded.receivers.survey import DelaySpectrum
from unfolded.receivers.variance_update import VarianceUpdate
from unfolded.unfolding.gradients import Backward
from unfolded.unfolding.values import Layer

# Updates of the variances from the pilots. Each step with the data has one more.
_PILOT_PASSES = 3
# How often the pilots are fitted again, if the noise turns out to be other than was assumed.
_MOST_REFITS = 3
# Below this share of the received power, the noise is the arithmetic's own.
_LEAST_NOISE = 1e-7
# A channel that turns by so many radians between pilot symbols is the likelier cause of any misfit.
_FAST = 1.0
_FAR = 8.0


@dataclass(frozen=True)
class SlotEstimate:
    """The channel (B, U, A, T, K) and the unbiased symbols (B, U, N), each with its error."""

    channel: Tensor
    channel_variance: Tensor
    symbols: Tensor
    variance: Tensor
    fault: Tensor  # (B,)


@dataclass(frozen=True)
class Fit:
    """All that one iteration hands to the next."""

    alignment: Alignment
    disturbance: Disturbance
    belief: BeamBelief
    detection: Detection | None
    data_noise: Tensor  # (B, rows with data), over that of the pilots
    from_pilots: SlotEstimate
    estimate: SlotEstimate


class SlotFit:
    """The iterations on one batch of slots.

    Args:
        slot: as it was received. Its `noise` (B,) is what was told, and NaN if nothing was.
        rows: of the antenna panel.
        follows_phase: whether to seek frequency offsets and a common drift.
        plain_up_to: the tones times √antennas up to which the prior is a plain one.
    """

    def __init__(self, slot: Slot, rows: int, follows_phase: bool, plain_up_to: int) -> None:
        self._slot, self._rows, self._follows_phase = slot, rows, follows_phase
        self._is_plain = slot.layout.grid.span * slot.received.shape[1] ** 0.5 <= plain_up_to
        self._is_checked = not Backward.is_training()

    def start(self, update: VarianceUpdate, layer: Layer) -> Fit:
        """The fit to the pilots alone."""
        raw, layout = self._slot, self._slot.layout
        heard = power(raw.received).mean((1, 2, 3))
        with torch.no_grad():
            received, pilots = (raw.at(layout.pilot_rows, x) for x in (raw.received, raw.pilots))
            spectrum = DelaySpectrum.of(layout, received, pilots)
            angles = -2 * torch.pi * spectrum.shift() * constant(layout.grid.tones, heard)
            offset = spectrum.offset() if self._follows_phase else None
        # A long frame, or one with a preamble, was laid out for a channel that lasts it.
        calm = min(1, 14 / raw.received.shape[2]) / (5 if layout.is_preamble else 1)
        spread = USUAL_SPREAD * (calm if self._follows_phase else 1)
        alignment = Alignment(torch.polar(torch.ones_like(angles), angles), offset, spread)
        least = raw.noise.nan_to_num(0.0) + _LEAST_NOISE * heard + TINY**2
        guess = spectrum.floor.amin((1, 2)) * (1 if layout.clean.any() else 0.1)
        level = least + guess * ~(raw.noise > guess / 1000)
        disturbance = Disturbance(level, heard.new_ones(len(heard), raw.received.shape[2]))
        prior = self._prior(alignment)
        for refit in range(_MOST_REFITS + 1):
            slot = self._under(disturbance)
            belief = _pilot_passes(prior, slot, update, layer)
            with torch.no_grad():
                on_pilots = prior.response(belief, layout.pilot_rows)
                residual = slot.residual(layout.pilot_rows, on_pilots)
                may_refit = self._is_checked and refit < _MOST_REFITS
                found = may_refit and disturbance.measured(layout, residual, belief, least)
            if not found:
                break
            disturbance = found
        rows = heard.new_ones(len(heard), len(layout.data_rows))
        fit = self._detected(
            slot, prior, belief, update, layer, alignment, disturbance, rows, None, None
        )
        return self._checked_start(slot, fit, on_pilots, heard) if self._is_checked else fit

    def step(self, fit: Fit, update: VarianceUpdate, layer: Layer) -> Fit:
        """One more pass, on the gradient of the likelihood with the detected data summed out."""
        slot, prior, last = self._under(fit.disturbance), self._prior(fit.alignment), fit.detection
        if last is None or slot.constellations is None:
            return fit
        # Each layer learns from its own loss. No gradient passes through the detector.
        subspace = None if layer.index == 1 else fit.belief.subspace
        belief = replace(fit.belief, variances=fit.belief.variances.detach(), subspace=subspace)
        with torch.no_grad():
            (gradient, weights), others = slot.data_gradient(last), slot.layout.other_rows
            on_others = prior.response(belief, others) if len(others) else None
            view = prior.view(belief, slot.likelihood(gradient, weights, on_others))
        belief = prior.adapt(belief, view, partial(update, layer, float(layer.index > 1)))
        belief = prior.adapt(belief, view, None)
        held = fit.alignment, fit.disturbance, fit.data_noise
        new = self._detected(slot, prior, belief, update, layer, *held, gradient, last)
        new = replace(new, from_pilots=fit.from_pilots)
        return self._checked_step(slot, new) if self._is_checked else new

    def _prior(self, alignment: Alignment) -> AdaptedPrior:
        grid, symbols = self._slot.layout.grid, self._slot.received.shape[2]
        return AdaptedPrior(grid, symbols, self._rows, alignment, self._is_plain)

    def _under(self, disturbance: Disturbance) -> Slot:
        return replace(
            self._slot, received=disturbance.whitened(self._slot.received), noise=disturbance.noise
        )

    def _detected(
        self,
        slot: Slot,
        prior: AdaptedPrior,
        belief: BeamBelief,
        update: VarianceUpdate,
        layer: Layer,
        alignment: Alignment,
        disturbance: Disturbance,
        data_noise: Tensor,
        gradient: Tensor | None,
        last: Detection | None,
    ) -> Fit:
        snr = belief.variances.detach().sum((2, 3)) * belief.parts.gains[..., 0]
        scale = update.error_scale(layer, belief.error.sum((2, 3, 4)), snr)[..., None, None, None]
        scale = torch.ones_like(scale) if prior.is_plain else scale
        response, error = _channel(prior, slot, belief, scale)
        detection, symbols = None, response.new_zeros(*response.shape[:2], 0)
        if len(slot.layout.data_rows):
            with torch.no_grad():
                channel = slot.at_data(response)
                if gradient is not None:
                    # Less each tone's own pull on its channel, or a decision would confirm itself.
                    channel -= prior.error_covariance(belief) @ gradient
                detection, data_noise = self._detect(slot, channel, error, data_noise, last)
        if (colour := disturbance.colour) is not None:
            amplitudes = (colour[:, None] @ belief.amplitudes.flatten(3)).view(
                belief.amplitudes.shape
            )
            coloured = replace(belief, amplitudes=amplitudes, beams=colour[:, None] @ belief.beams)
            response, error = _channel(prior, slot, coloured, scale)
        decided = (detection.symbols, detection.variance) if detection else (symbols, symbols.real)
        fault = torch.zeros(len(snr), dtype=torch.long, device=snr.device)
        estimate = SlotEstimate(response, error, *decided, fault)
        return Fit(alignment, disturbance, belief, detection, data_noise, estimate, estimate)

    def _detect(
        self, slot: Slot, channel: Tensor, error: Tensor, data_noise: Tensor, last: Detection | None
    ) -> tuple[Detection, Tensor]:
        """Detect; and again, where the data show another noise than was assumed."""
        layout, tones = slot.layout, slot.received.shape[3]
        # The link's own users have unit power on a tone, pilots and data together.
        is_sent = (slot.amplitudes > 0) | (slot.pilots != 0)
        added = slot.at_data((error.mean(2) * is_sent).sum(1, keepdim=True)) + TINY
        own = slot.at_data(slot.noise)[:, None]
        # With no pilot free of data and no level told, the data alone show the noise.
        least = torch.where(self._slot.noise.isnan() & (not layout.clean.any()), 1e-4, 1.0)[:, None]
        for attempt in range(_MOST_REFITS + 1):
            noise = own * data_noise.repeat_interleave(tones, 1)[:, None] + added
            detection = slot.detect(channel, noise, last.sites if last else None)
            if not self._is_checked or attempt == _MOST_REFITS or noise.is_meta:
                break
            total, base = (x.unflatten(2, (-1, tones)).mean(3)[:, 0] for x in (noise, own))
            wanted = data_noise + (noise_rise(slot, detection) - 1) * total / base
            wanted = torch.maximum(wanted, torch.maximum(data_noise / 4, least.to(wanted)))
            if torch.equal(wanted, data_noise):
                break
            data_noise = wanted
        return detection, data_noise

    def _checked_start(self, slot: Slot, fit: Fit, on_pilots: Tensor, heard: Tensor) -> Fit:
        """Look for paths that are left in the pilots, and for another constellation in the data."""
        found, fault = fit.estimate, fit.estimate.fault
        with torch.no_grad():
            rows = slot.layout.pilot_rows
            left = missed_power(slot, on_pilots, fit.detection, fit.disturbance.colour)
            has_paths = (left > found.channel_variance.mean((2, 3, 4))).any(1)
            fault = fault.masked_fill(has_paths, Fault.PATHS)
            if fit.detection and slot.constellations:
                is_other = has_other_constellation(slot, fit.detection)
                is_fast = fit.belief.spread.amax(1) * np.diff(rows).max(initial=0) > _FAST
                cause = torch.where(is_fast, Fault.DATA, Fault.MODULATION)
                fault = torch.where(is_other, cause, fault)
            fault = fault.masked_fill(heard == 0, Fault.SILENCE)
        variance = found.channel_variance + left[..., None, None, None]
        found = replace(found, channel_variance=variance, fault=fault)
        return replace(fit, from_pilots=found, estimate=self._held_against_data(slot, fit, found))

    def _checked_step(self, slot: Slot, fit: Fit) -> Fit:
        """Keep the estimate from the pilots alone wherever the data have bent it."""
        first, found, rows = fit.from_pilots, fit.estimate, slot.layout.pilot_rows
        assert fit.detection
        with torch.no_grad():
            compared = first.channel, first.channel_variance, found.channel
            own = replace(
                slot, noise=fit.disturbance.mean_power[:, None, None].expand_as(slot.noise)
            )
            is_bent = disagrees_with_pilots(own, *(slot.at(rows, part) for part in compared))
            falls_back = is_bent | (first.fault > 0)[:, None]
            # Far from the pilots, decisions can settle on a channel turned by a right angle.
            distance = power(found.channel - first.channel).mean((1, 2, 3, 4))
            stated, level = (
                x.mean((1, 2, 3, 4)) for x in (first.channel_variance, power(first.channel))
            )
            is_far = (distance > _FAR * stated) & (distance > level / _FAR)
            fault = first.fault.masked_fill(is_far & (first.fault == 0), Fault.DATA)
            least = first.channel_variance * doubt(slot, fit.detection)
        found = replace(found, channel_variance=torch.maximum(found.channel_variance, least))
        if falls_back.is_meta or falls_back.any():
            kept = {
                name: torch.where(
                    falls_back.view(*is_bent.shape, *[1] * (new.dim() - 2)),
                    getattr(first, name),
                    new,
                )
                for name, new in vars(found).items()
                if name != "fault"
            }
            found = replace(found, **kept)
        return replace(
            fit, estimate=self._held_against_data(slot, fit, replace(found, fault=fault))
        )

    def _held_against_data(self, slot: Slot, fit: Fit, found: SlotEstimate) -> SlotEstimate:
        """What the data have beyond the pilots' noise may be the channel's error, so it counts."""
        excess = (fit.data_noise - 1).clamp_min(0)
        if not slot.layout.clean.any() and slot.layout.has_covered_pilots:
            excess = excess * ~self._slot.noise.isnan()[:, None]
        if not excess.is_meta and not excess.any():
            return found
        rows, users = constant(slot.layout.data_rows, excess), found.channel.shape[1]
        by_row = torch.zeros_like(slot.noise[..., 0]).index_copy(1, rows, excess)
        by_row = by_row * fit.disturbance.mean_power[:, None] / users
        variance = found.channel_variance + by_row[:, None, None, :, None]
        has_grown = by_row.mean(1) > 2 * found.channel_variance.detach().mean((1, 2, 3, 4))
        fault = torch.where(has_grown & (found.fault == 0), Fault.DATA, found.fault)
        return replace(found, channel_variance=variance, fault=fault)


def _pilot_passes(
    prior: AdaptedPrior, slot: Slot, update: VarianceUpdate, layer: Layer
) -> BeamBelief:
    belief, around = None, None if slot.layout.is_exact else slot.pilot_likelihood
    for index in range(_PILOT_PASSES + 1):
        with torch.no_grad():
            response = prior.response(belief, slot.layout.pilot_rows) if belief else None
            view = prior.view(belief, slot.pilot_likelihood(response), around)
        revise = partial(update, layer, index / (_PILOT_PASSES - 1))
        belief = prior.adapt(belief, view, revise if index < _PILOT_PASSES else None)
    assert belief is not None
    return belief


def _channel(
    prior: AdaptedPrior, slot: Slot, belief: BeamBelief, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """The estimate and its error. Far from a stream's pilots they are 0 and its mean power."""
    response, error = prior.response(belief), prior.error_power(belief) * scale
    if slot.layout.is_covered:
        return response, error
    covered = constant(slot.layout.covered, response)[:, None, None]
    level = ((power(response) + error) * covered).sum(4, keepdim=True) / covered.sum(
        3, keepdim=True
    )
    return response * covered, torch.where(covered, error, level.detach())
