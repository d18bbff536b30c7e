"""Detection by matched filtering and shrinkage, with no inverse."""

from typing import Any

import torch
from torch import Tensor

from unfolded.detectors.users import ToneSystem, UserDetector, UserEstimate
from unfolded.dsp.tensors import power
from unfolded.unfolding.states import Csi
from unfolded.unfolding.values import Layer, Value


class MmNet(UserDetector):
    """MMNet alternates a matched filter with soft decisions, and learns two numbers a layer.

    This is the paper's form for independent channels.

    With x the last posterior mean, v its error and W = θ₁·Hᴴ·U/‖H‖²:

        z = x + W·(y − H·x)       τ² = θ₂·(v·‖I − W·H‖² + ‖W‖²)/U       x ← E[x|z, τ²]

    Untrained, θ₁ = ½ and θ₂ = 1. The paper's other form trains a matrix for each channel as it
    comes, and is not offered.

    Paper: Khani, Alizadeh, Hoydis and Fleming, IEEE Trans. Wireless Commun. 19(8), 2020.
    """

    name = "mmnet"
    default_iterations = 9

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.step_size = Value(0.5)  # θ₁
        self.variance_scale = Value(1.0)  # θ₂

    def start(self, operator: Any, csi: Csi, layer: Layer) -> UserEstimate:
        system = ToneSystem.of(operator, csi)
        return self._matched(system, torch.zeros_like(system.gram[:, 0]), layer)

    def step(self, operator: Any, csi: Csi, state: UserEstimate, layer: Layer) -> UserEstimate:
        mean = operator.link.constellation.posterior(*state.by_user())[0]
        return self._matched(state.system, mean, layer)

    def _matched(self, system: ToneSystem, mean: Tensor, layer: Layer) -> UserEstimate:
        (matched, error), users = system.residual(mean), mean.shape[1]
        theta = self.step_size(layer)[..., None]
        length = theta * users / system.energy
        passed = power(system.gram * length[:, None]).sum((1, 2))[:, None]
        variance = error * (users * (1 - 2 * theta) + passed).clamp_min(0) + length * theta * users
        variance = variance * self.variance_scale(layer)[..., None] / users
        return UserEstimate.of(system, mean + matched * length, variance)
