"""The linear MMSE channel estimate from the pilots."""

import math
from typing import Any

import torch

from unfolded.links.base import Link
from unfolded.links.caching import per_link
from unfolded.links.operator import Operator
from unfolded.priors.fitted import FittedPrior
from unfolded.priors.prior import Prior
from unfolded.priors.separable import SeparablePrior
from unfolded.unfolding.receiver import Estimator
from unfolded.unfolding.states import ChannelEstimate
from unfolded.unfolding.values import Layer

# Training blocks for a sample covariance: this many, or as many as hold that many samples.
_FITTED_BLOCKS, _FITTED_SAMPLES = 2048, 2**24
# Past this many values in those blocks' channels, or coefficients, a fit takes minutes to hours.
_MOST_DRAWN, _MOST_COEFFICIENTS = 2**27, 1024


class Lmmse(Estimator):
    """Computes the linear MMSE estimate from the pilots, with a sample covariance as its prior.

    The covariance is that of the link's training channels.
    """

    name = "lmmse"
    trainable = False

    def channel_prior(self, link: Link) -> Prior[Any]:
        return _sample_prior(link)

    def start(self, operator: Operator[Any], layer: Layer) -> ChannelEstimate:
        coefficients, covariance = operator.estimate_channel(*operator.no_symbols())
        channels, error = operator.channels(coefficients), operator.prior.error_power(covariance)
        if operator.scores_tones:
            return ChannelEstimate(channels, channel_variance=operator.by_antenna(error[:, :, 0]))
        return ChannelEstimate(channels, response_variance=error)


@per_link
def _sample_prior(link: Link) -> Prior[Any]:
    stated = link.prior(1e-6)
    # Many blocks drawn from a file's few rows would hide how few those are.
    if isinstance(stated, SeparablePrior) or (
        link.channel_file and isinstance(stated, FittedPrior)
    ):
        return stated
    wanted, samples = min(_FITTED_BLOCKS, _FITTED_SAMPLES // math.prod(link.grid)), []
    channels = link.draw(1, link.snr_range_db[1], split="train")[1].channels.values()
    if wanted * sum(map(torch.numel, channels)) > _MOST_DRAWN or stated.size > _MOST_COEFFICIENTS:
        return stated
    for step in range(max(2, math.ceil(wanted / link.batch_size))):
        observation, truth = link.draw(
            link.batch_size, link.snr_range_db[1], split="train", step=step
        )
        samples.append(stated.basis.nearest(link.operator(observation).response_of(truth.channels)))
    return FittedPrior.of_samples(
        stated.basis, stated.left_out, torch.cat(samples).numpy().astype(complex)
    )
