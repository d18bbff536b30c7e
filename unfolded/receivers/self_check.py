"""The self-check of `adaptive` on one antenna: test the estimate, and fall back where it fails."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.dsp.tensors import power
from unfolded.errors import InputError, unwarned, warn
from unfolded.links.base import Link
from unfolded.links.blocks import Observation, combine, take
from unfolded.links.caching import per_link
from unfolded.links.impairments import per_block
from unfolded.receivers.adaptive_taps import AdaptiveState, OnTaps
from unfolded.receivers.residual_tests import Misfit
from unfolded.unfolding.states import Estimate

# Runs the receiver in a form, and returns its results and its last state.
Run = Callable[[OnTaps, Observation], tuple[list[Estimate], AdaptiveState]]

# A block fails at the first score, which chance gives to under 1 % of blocks. Chance does not
# give the second.
_FAILING, _BEYOND_DOUBT = 7.0, 20.0
# The blocks fail together at this score of their mean.
_POOLED = 12.0
_FALSE_ALARMS, _SIGNIFICANCE = 0.01, 1e-4
# If this share of the blocks fails, the rest have more likely slipped through than fitted.
_WIDESPREAD = 0.25
# The pilots alone seldom miss more than the first share of a channel, and never the second.
_PILOT_ERROR, _RUNAWAY = 0.5, 5.0
_LEAST = 1e-30
# The wider models are compared on this many of the worst blocks.
_TRIAL_BLOCKS = 16
# A wider model must divide the unexplained power by exp of the first. Of two that both do, the
# earlier one is taken unless its gain is under the second, as a share of the other's.
_LEAST_GAIN, _AS_GOOD = 0.3, 0.75
# From this gain on, a wider model is taken even if it fails the tests too.
_CLEAR_GAIN = 1.5
# A larger search takes too long: its work grows with the cube of the coefficients.
_MOST_COEFFICIENTS = 1024
# How much wider they are: in samples (at least, at most), in spacings, and as a factor.
_MARGINS, _OFFSETS, _DOPPLER = (4, 8), (0.5, 1.25), 3.0

_START = "receiver=adaptive: the samples do not fit the link. "
_TIMING = (
    "Their paths lie earlier or later than it allows: raise link.timing_offset, or align them."
)
_FREQUENCY = "Their carrier seems further off than it allows: raise link.frequency_offset."
_LENGTH = "Their channel seems longer than its own: raise its taps, or set link.profile."
_SPEED = "Their channel seems to change faster than its own: raise its Doppler keys."
# By the test that fails most, where no wider model fits.
_UNMENDED = (
    "They hold paths outside its delays: check link.timing_offset, its taps and link.profile.",
    "They change faster than it allows: check link.frequency_offset and its Doppler keys.",
    "The detected data contradict the pilots: check link.modulation, and look for distortion.",
)


@dataclass(frozen=True)
class _Model:
    """A link and a prior to receive with, and what it means if they fit better than the user's."""

    link: Link
    margin: int = 0
    tail: int = 0
    cause: str = ""


@dataclass(frozen=True)
class _Attempt:
    """The results under one model, of which the last states its error, and their test."""

    results: list[Estimate]
    misfit: Misfit

    @property
    def fails(self) -> Tensor:
        return self.misfit.scores.amax(0) > _FAILING


def self_checked(run: Run, form: OnTaps, observation: Observation) -> list[Estimate]:
    """The results of `run`, of which the last has a `channel_variance` and `is_reliable`.

    A wrong setting is common to all blocks, so they are judged together. If more of them fail
    than chance explains, all are received again under the wider model that fits best.
    """
    link = observation.link
    found = _attempt(run, form, observation, _Model(link))
    if observation.samples.is_meta or not _is_suspect(found):
        return _judged(found, found.fails)
    with unwarned():  # of the settings of links that the user did not make
        model = _best_wider_model(run, form, observation, found)
    if model:
        warn(f"{_START}{model.cause} A wider prior is used instead, which takes longer.")
        return _better_of(found, _attempt(run, form, observation, model))
    if not _is_beyond_chance(found):
        return _judged(found, found.fails)
    # Wrong symbols fail every test, and the wider models have ruled out the other causes.
    cause = 2 if found.misfit.pooled[2] > _POOLED else int(found.misfit.pooled.argmax())
    warn(f"{_START}{_UNMENDED[cause]} See conditions['is_reliable'].")
    is_common = found.misfit.pooled.amax() > _POOLED or found.fails.float().mean() > _WIDESPREAD
    results = _judged(found, found.fails | is_common)
    # A relay that saturates clips the pilots too, so they are no safer than the data.
    is_linear = getattr(link, "relay_backoff_db", None) is None
    return _with_pilots_alone(results, found.misfit) if is_linear else results


def _attempt(run: Run, form: OnTaps, observation: Observation, model: _Model) -> _Attempt:
    form, observation = copy.copy(form), replace(observation, link=model.link)
    form.margin, form.tail = model.margin, model.tail
    results, state = run(form, observation)
    stated, misfit = form.assess(observation, state)
    excess, has_run_away = _beyond_pilots(results[0], results[-1], state.held.scale)
    stated, misfit = stated + excess, misfit.failing(has_run_away)
    return _Attempt([*results[:-1], replace(results[-1], channel_variance=stated)], misfit)


@torch.no_grad()
def _beyond_pilots(first: Estimate, last: Estimate, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The part of the gap to the estimate from the pilots alone that is too large to be its error.

    An estimate that has followed wrong symbols can fit them well, and still lie this far off.
    The blocks whose gap is far larger than a whole channel are also marked.
    """
    channel = last.channels["end_to_end"]
    gap = power(channel - first.channels["end_to_end"])
    # The energy that the block's received power gives a channel, whatever the estimate is.
    usual = power(channel).flatten(1).sum(1) * (scale / (last.conditions["gain"] + _LEAST)).square()
    is_aligned = first.conditions["timing_offset"] == last.conditions["timing_offset"]
    size = gap.flatten(1).sum(1) / (usual + _LEAST)
    share = (1 - _PILOT_ERROR / size).clamp_min(0) * (is_aligned | (size > _RUNAWAY))
    return gap * per_block(share, gap), size > _RUNAWAY


def _is_suspect(found: _Attempt) -> bool:
    """Whether to try wider models. Among a few blocks, one that fails is reason enough."""
    return bool(found.fails.float().mean() > 5 * _FALSE_ALARMS) or _is_beyond_chance(found)


def _is_beyond_chance(found: _Attempt) -> bool:
    is_clear = found.misfit.scores.amax(0).median() > _BEYOND_DOUBT
    return bool(is_clear or found.misfit.pooled.amax() > _POOLED) or _are_many(found.fails)


def _are_many(fails: Tensor) -> bool:
    """Whether false alarms cannot explain so many, by Chernoff's bound on their number."""
    count, usual = int(fails.sum()), _FALSE_ALARMS * len(fails)
    exponent = count * math.log(max(count, usual) / usual) - count + usual
    return count > usual and math.exp(-exponent) < _SIGNIFICANCE


def _best_wider_model(
    run: Run, form: OnTaps, observation: Observation, found: _Attempt
) -> _Model | None:
    """The first of the models that explain the failing blocks about best, if any does."""
    count = _TRIAL_BLOCKS if _is_beyond_chance(found) else int(found.fails.sum())
    rows = found.misfit.scores.amax(0).argsort(descending=True)[: min(count, _TRIAL_BLOCKS)]
    worst, before, gains = take(observation, rows), found.misfit.unexplained[rows], []
    models = _wider_models(observation.link, form)
    for model in models:
        try:
            with torch.no_grad():
                tried = _attempt(run, form, worst, model)
        except InputError:  # its basis is too large
            gains.append(0.0)
            continue
        gain = float((before / tried.misfit.unexplained).log().mean())
        gains.append(0.0 if _is_beyond_chance(tried) and gain < _CLEAR_GAIN else gain)
    enough = max(_LEAST_GAIN, _AS_GOOD * max(gains, default=0.0))
    return next((model for model, gain in zip(models, gains, strict=True) if gain >= enough), None)


def _wider_models(link: Link, form: OnTaps) -> list[_Model]:
    """The candidates that are small enough to try."""
    paths, delays, functions = form.channel_prior(link).basis.shape
    return [
        model
        for model in _candidates(link)
        if paths * (delays + 2 * model.margin + model.tail) * functions <= _MOST_COEFFICIENTS
    ]


@per_link
def _candidates(link: Link) -> list[_Model]:
    """Offsets come before the longer and the faster channel, which can each imitate one."""
    taps = max(hop.taps for hop in link.paths()[0]) + link.setting("timing_offset")
    margin = min(max(getattr(link, "cyclic_prefix", 0) - taps + 1, _MARGINS[0]), _MARGINS[1])
    margin = min(margin, (link.grid[1] - taps) // 2)
    near, far = (link.setting("frequency_offset") + more for more in _OFFSETS)
    makers = (
        lambda: _Model(link, margin=margin, cause=_TIMING),
        # Few pilots cannot tell offsets apart that lie far from each other.
        lambda: _Model(link, margin=min(margin, _MARGINS[0] - 1), cause=_TIMING),
        lambda: _Model(link.replace(frequency_offset=near), cause=_FREQUENCY),
        lambda: _Model(link.replace(frequency_offset=far), cause=_FREQUENCY),
        lambda: _Model(link, tail=margin, cause=_LENGTH),
        lambda: _Model(link.with_doppler(_DOPPLER), cause=_SPEED),
    )
    models = []
    for make in makers:
        try:
            models.append(make())
        except InputError:  # the link has no such key, or cannot take that value
            continue
    return models


@torch.no_grad()
def _added_variance(found: _Attempt) -> Tensor:
    """The gap to the estimate from the pilots alone, and the unexplained power taken as channel."""
    last, alone = found.results[-1], found.results[0].channels["end_to_end"]
    channel = last.channels["end_to_end"]
    level = power(channel).flatten(1).mean(1)
    share = found.misfit.unexplained
    missed = level * share / (1 - share).clamp_min(0.1)
    return power(channel - alone) + per_block(missed, channel)


def _judged(found: _Attempt, fails: Tensor) -> list[Estimate]:
    """The results, with a larger error for the blocks that fail."""
    *earlier, last = found.results
    stated, verdict = last.channel_variance, {"is_reliable": ~fails}
    assert stated is not None
    if fails.is_meta or fails.any():
        stated = stated + _added_variance(found) * per_block(fails, stated)
    return [*earlier, replace(last, channel_variance=stated, conditions=last.conditions | verdict)]


def _better_of(stated: _Attempt, wider: _Attempt) -> list[Estimate]:
    """The results under the wider model, but for the blocks that it explains clearly worse.

    None counts as reliable, since that model is a guess.
    """
    tolerated = (stated.misfit.unexplained * math.exp(_LEAST_GAIN)).clamp_max(1)
    is_worse = wider.misfit.unexplained >= tolerated

    def choose(old: Tensor, new: Tensor) -> Tensor:
        # A longer channel has taps that the user's link has no place for.
        return torch.where(per_block(is_worse, old), old, new[tuple(map(slice, old.shape))])

    before, after = _judged(stated, torch.ones_like(is_worse)), _judged(wider, wider.fails)
    after[-1].conditions["is_reliable"] = torch.zeros_like(is_worse)
    return [combine(choose, old, new) for old, new in zip(before, after, strict=True)]


def _with_pilots_alone(results: list[Estimate], misfit: Misfit) -> list[Estimate]:
    """Where the data have pulled the channel away from the pilots, it returns to the start's."""
    *earlier, last = results
    misled = (misfit.scores[2] > _FAILING) | (misfit.pooled[2] > _POOLED)
    alone = results[0].channels
    channels = {
        name: torch.where(per_block(misled, taps), alone[name], taps)
        for name, taps in last.channels.items()
    }
    return [*earlier, replace(last, channels=channels)]
