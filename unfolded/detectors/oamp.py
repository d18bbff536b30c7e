"""Detection by orthogonal approximate message passing."""

from typing import Any

import torch
from torch import Tensor

from unfolded.detectors.users import ToneSystem, UserDetector, UserEstimate
from unfolded.dsp.mimo import cancel_and_filter
from unfolded.dsp.tensors import TINY, dot_axis, power
from unfolded.unfolding.states import Csi
from unfolded.unfolding.values import Layer, Value


class Oamp(UserDetector):
    """Orthogonal AMP alternates a linear filter with soft decisions. Trained, it is OAMP-Net2.

    With x the last posterior mean, v its error and W the filter, scaled so that tr(W·H) = U:

        r = x + γ·W·(y − H·x)       τ² = (v·‖I − θ·W·H‖² + θ²·‖W‖²)/U       x ← φ·(E[x|r, τ²] − ξ·r)

    Untrained, γ = θ = φ = 1 and ξ = 0.

    Paper: Ma and Ping, IEEE Access 5, 2017; He, Wen, Jin and Li, IEEE Trans. Signal Process. 68,
    2020.
    """

    name = "oamp"
    default_iterations = 9

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.step_size = Value(1.0)  # γ
        self.variance_scale = Value(1.0)  # θ
        self.gain = Value(1.0, layers="steps")  # φ
        self.divergence = Value(0.0, kind="real", layers="steps")  # ξ

    def start(self, operator: Any, csi: Csi, layer: Layer) -> UserEstimate:
        system = ToneSystem.of(operator, csi)
        return self._filtered(system, torch.zeros_like(system.gram[:, 0]), layer)

    def step(self, operator: Any, csi: Csi, state: UserEstimate, layer: Layer) -> UserEstimate:
        symbols, variance = state.by_user()
        mean = operator.link.constellation.posterior(symbols, variance)[0]
        mean = (mean - symbols * self.divergence(layer)[..., None]) * self.gain(layer)[..., None]
        return self._filtered(state.system, mean, layer)

    def _filtered(self, system: ToneSystem, mean: Tensor, layer: Layer) -> UserEstimate:
        (matched, error), users = system.residual(mean), mean.shape[1]
        # W is (I + v·HᴴH)⁻¹·Hᴴ up to its scale. These products stay exact as v nears 0.
        inverse = cancel_and_filter(system.gram, matched, error.expand(mean.shape))[2]
        product = dot_axis(inverse[:, :, :, None], system.gram[:, None], 2)
        scale = users / (product.diagonal(0, 1, 2).real.sum(-1)[:, None] + TINY)
        change = dot_axis(inverse, matched[:, None], 2) * (scale * self.step_size(layer)[..., None])
        theta = self.variance_scale(layer)[..., None]
        passed = power(product).sum((1, 2))[:, None] * (theta * scale).square()
        noise = (product * inverse.conj()).real.sum((1, 2))[:, None] * (theta * scale).square()
        variance = (error * (users * (1 - 2 * theta) + passed).clamp_min(0) + noise) / users
        return UserEstimate.of(system, mean + change, variance)
