"""The reference that shows what a detector can do with no error in its channel."""

from unfolded.links.blocks import Observation, Truth
from unfolded.unfolding.receiver import Estimator
from unfolded.unfolding.states import ChannelEstimate


class TrueChannel(Estimator):
    """Gives the true channel, so that a detector can be studied without estimation errors.

    It also gives the true offsets. It never passes on the bits or the symbols.
    """

    name = "true_channel"
    trainable = False
    needs_truth = True

    def forward(self, observation: Observation, truth: Truth) -> list[ChannelEstimate]:  # type: ignore[override]
        conditions = truth.offsets.conditions if truth.offsets else {}
        return [ChannelEstimate(truth.channels, conditions=conditions)]
