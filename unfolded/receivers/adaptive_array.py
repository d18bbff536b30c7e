"""`adaptive` on an antenna array, where no formula gives the prior."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY
from unfolded.links.blocks import Observation
from unfolded.links.mimo_operator import MimoOperator
from unfolded.links.mimo_uplink import MimoUplink
from unfolded.priors.adapted import BeamBelief
from unfolded.receivers.mimo_evidence import Detection, Slot, adapted_prior
from unfolded.receivers.variance_update import VarianceUpdate
from unfolded.unfolding.receiver import Receiver
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer

# Updates of the variances from the pilots. Each step with the data has one more.
_PILOT_PASSES = 3


@dataclass(frozen=True)
class ArrayState(State):
    belief: BeamBelief
    detection: Detection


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

    def start(self, operator: MimoOperator, layer: Layer) -> ArrayState:
        slot = Slot(operator)
        belief = self._pilot_passes(operator.link, slot, layer)
        return self._detect_users(operator.link, slot, belief, None, None, layer)

    def step(self, operator: MimoOperator, state: ArrayState, layer: Layer) -> ArrayState:
        slot = Slot(operator)
        belief, gradient = self._data_pass(operator.link, slot, state, layer)
        return self._detect_users(operator.link, slot, belief, gradient, state.detection, layer)

    def channel_only(self, observation: Observation, depth: int) -> tuple[Tensor, Tensor]:
        """The last iteration's channel and its error variance, without the detection after it."""
        operator: Any = self._bind(observation)
        link, slot = operator.link, Slot(operator)
        *layers, last = (Layer(n, observation.noise_variance[:, None]) for n in range(depth + 1))
        if not layers:
            return self._channel(link, self._pilot_passes(link, slot, last), last)
        state = self.start(operator, layers[0])
        for layer in layers[1:]:
            state = self.step(operator, state, layer)
        return self._channel(link, self._data_pass(link, slot, state, last)[0], last)

    def _data_pass(
        self, link: MimoUplink, slot: Slot, state: ArrayState, layer: Layer
    ) -> tuple[BeamBelief, Tensor]:
        prior, belief = adapted_prior(link), state.belief
        # Each layer learns from its own loss. No gradient passes through the detector.
        subspace = None if layer.index == 1 else belief.subspace
        belief = replace(belief, variances=belief.variances.detach(), subspace=subspace)
        with torch.no_grad():
            gradient, weights = slot.data_gradient(state.detection)
            at_pilots = prior.response(belief, link.pilot_rows)
            view = prior.view(belief, slot.all_evidence(gradient, weights, at_pilots))
        belief = prior.adapt(belief, view, partial(self.data_update, layer, float(layer.index > 1)))
        return prior.adapt(belief, view, None), gradient

    def _pilot_passes(self, link: MimoUplink, slot: Slot, layer: Layer) -> BeamBelief:
        prior, belief = adapted_prior(link), None
        for index in range(_PILOT_PASSES + 1):
            with torch.no_grad():
                response = prior.response(belief, link.pilot_rows) if belief else None
                view = prior.view(belief, slot.pilot_evidence(response))
            update = partial(self.pilot_update, layer, index / (_PILOT_PASSES - 1))
            belief = prior.adapt(belief, view, update if index < _PILOT_PASSES else None)
        assert belief is not None
        return belief

    def _channel(self, link: MimoUplink, belief: BeamBelief, layer: Layer) -> tuple[Tensor, Tensor]:
        prior, update = adapted_prior(link), self.data_update if layer.index else self.pilot_update
        snr = belief.variances.detach().sum((2, 3)) * belief.parts.gains[..., 0]
        scale = update.error_scale(layer, belief.error.sum((2, 3, 4)), snr)
        return prior.response(belief), prior.error_power(belief) * scale[..., None, None, None]

    def _detect_users(
        self,
        link: MimoUplink,
        slot: Slot,
        belief: BeamBelief,
        gradient: Tensor | None,
        last: Detection | None,
        layer: Layer,
    ) -> ArrayState:
        response, error = self._channel(link, belief, layer)
        with torch.no_grad():
            channel = link.at_data(response).flatten(3)
            if gradient is not None:
                # Without each tone's own pull on its channel, or a decision would confirm itself.
                channel -= adapted_prior(link).error_covariance(belief) @ gradient
            extra = link.at_data(error.mean(2).sum(1, keepdim=True)).flatten(2)
            detection = slot.detect(channel, extra + TINY, last)
        return ArrayState(
            {"end_to_end": response},
            detection.symbols.flatten(1),
            detection.variance.flatten(1),
            belief,
            detection,
            channel_variance=error,
        )
