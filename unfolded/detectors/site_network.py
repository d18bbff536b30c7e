"""The network with which a trained `ep` corrects each real unknown's estimate.

Expectation propagation takes the interference on each unknown as Gaussian. With as many users as
antennas it is not, and it goes wrong for correlated unknowns together. So each unknown hears the
others, weighted by their correlation with it. The idea of a graph network inside EP is that of
Kosasih and others, IEEE J. Sel. Areas Commun. 40(9), 2022; this one passes its messages by matrix
products. All unknowns and layers share its weights, so it takes any number of users.

Shapes: B blocks, U real unknowns and N tones.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.detectors.propagation import Sites
from unfolded.dsp.tensors import TINY
from unfolded.unfolding.values import Convolutions, Layer

_FEATURES, _HIDDEN, _MESSAGES, MEMORY = 12, 32, 8, 8


@dataclass(frozen=True)
class Corrected:
    symbols: Tensor
    variance: Tensor
    step_odds: Tensor  # multiplies the odds of the step by which the site moves
    memory: Tensor  # (B, N, U, MEMORY)


class SiteNetwork(Convolutions):
    def __init__(self) -> None:
        shapes: dict[str, tuple[int, ...]] = {
            "first": (_HIDDEN, _FEATURES + MEMORY),
            "messages": (2 * _MESSAGES, _HIDDEN),
            "second": (_HIDDEN, _HIDDEN + 2 * _MESSAGES),
            "memory": (MEMORY, _HIDDEN),
            "last": (3, _HIDDEN),
        }
        super().__init__(shapes, "last", "all", tied=True)

    def forward(
        self,
        system: tuple[Tensor, Tensor],
        sites: Sites,
        filtered: tuple[Tensor, Tensor, Tensor],
        posterior: tuple[Tensor, Tensor],
        spacing: float,
        memory: Tensor | None,
        layer: Layer,
    ) -> Corrected:
        """Correct what the `sites` have `filtered` from the normal equations `system`.

        Args:
            posterior: the mean and variance on the constellation, from the uncorrected estimate.
            spacing: the distance between the constellation's levels.
        """
        (gram, matched), (symbols, variance, inverse), (mean, spread) = system, filtered, posterior
        deviation, strength = variance.sqrt(), gram.diagonal(0, 1, 2).mT + TINY
        # Were all posterior means right, this would be noise of about unit variance.
        misfit = (matched - (gram * mean[:, None]).sum(2)) * strength.rsqrt()
        pull = (mean - symbols) / deviation
        odd = misfit, pull, (sites.mean - mean) / spacing, symbols / spacing
        even = misfit.square(), misfit.square().mean(1, keepdim=True), pull.square()
        ratios = variance / spacing**2, sites.variance / variance, variance * strength
        features = [
            *(_compressed(each) for each in odd),
            *((each + 0.3).log() * 0.5 for each in even),
            *(each.clamp(1e-3, 1e3).log() * 0.4 for each in ratios),
            spread / spacing**2 * 3,
            symbols.new_full((), 3 / (2 + layer.index)),
        ]
        inputs = torch.stack(torch.broadcast_tensors(*features), -1).transpose(1, 2)
        memory = inputs.new_zeros(*inputs.shape[:3], MEMORY) if memory is None else memory
        hidden = self.dense(layer, "first", torch.cat([inputs, memory], -1)).relu()
        coupling = _correlations(inverse.detach(), sites.variance.detach())
        signed, unsigned = self.dense(layer, "messages", hidden).chunk(2, -1)
        heard = torch.cat([hidden, coupling @ signed, coupling.square() @ unsigned], -1)
        hidden = self.dense(layer, "second", heard).relu()
        shift, scale, odds = self.dense(layer, "last", hidden).clamp(-6, 6).permute(3, 0, 2, 1)
        memory = self.dense(layer, "memory", hidden).tanh()
        return Corrected(symbols + shift * deviation, variance * scale.exp(), odds.exp(), memory)


def _compressed(values: Tensor) -> Tensor:
    return values * (1 + values.square() / 9).rsqrt()


def _correlations(inverse: Tensor, prior: Tensor) -> Tensor:
    """Those (B, N, U, U) between different unknowns, under the covariance `prior`·`inverse`."""
    covariance = (prior[:, :, None] * inverse).permute(0, 3, 1, 2)
    scale = covariance.diagonal(0, 2, 3).clamp_min(TINY**2).rsqrt()
    found = (covariance * scale[..., None] * scale[..., None, :]).clamp(-1, 1).contiguous()
    found.diagonal(0, 2, 3).zero_()
    return found
