"""What the detectors for users on shared tones have in common: y = H·x + n on each tone.

Shapes: B blocks, U users, A antennas and N tones. The noise is whitened to unit variance, and the
symbols have unit power.
"""

from dataclasses import dataclass

from torch import Tensor

from unfolded.dsp.mimo import correlate
from unfolded.dsp.tensors import TINY, dot_axis, power
from unfolded.errors import InputError
from unfolded.links.base import Link
from unfolded.links.mimo_operator import MimoOperator
from unfolded.unfolding.detector import Detector
from unfolded.unfolding.states import Csi, SymbolEstimate


@dataclass(frozen=True)
class ToneSystem:
    channel: Tensor  # H, (B, U, A, N)
    received: Tensor  # y, (B, A, N)
    gram: Tensor  # Hᴴ·H, (B, U, U, N)
    energy: Tensor  # its trace, (B, 1, N)

    @classmethod
    def of(cls, operator: MimoOperator, csi: Csi) -> "ToneSystem":
        def at_data(values: Tensor) -> Tensor:
            return operator.link.at_data(operator.by_antenna(values))

        tones = operator.received - operator.basis.apply(csi.response, operator.pilots)
        whitening, users = at_data(csi.noise.rsqrt()), operator.link.users
        amplitudes = operator.amplitudes.expand(operator.link.symbol_count).view(users, 1, -1)
        channel = at_data(csi.response[:, :, 0].expand(-1, -1, *tones.shape[1:]))
        channel = channel * (whitening[:, None] * amplitudes)
        energy = power(channel).sum((1, 2))[:, None] + TINY
        return cls(channel, at_data(tones) * whitening, correlate(channel, channel), energy)

    def residual(self, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """Hᴴ·(y − H·x) for the `symbols` x (B, U, N), and the variance (B, 1, N) of their error
        that the energy of y − H·x suggests."""
        left = self.received - dot_axis(self.channel, symbols[:, :, None], 1)
        excess = power(left).sum(1, keepdim=True) - left.shape[1]
        return dot_axis(self.channel.conj(), left[:, None], 2), (excess / self.energy).clamp_min(
            1e-9
        )


@dataclass(frozen=True, kw_only=True)
class UserEstimate(SymbolEstimate):
    system: ToneSystem

    def by_user(self) -> tuple[Tensor, Tensor]:
        """The symbols and their variance, each (B, U, N)."""
        assert self.symbols is not None and self.variance is not None
        shape = self.system.gram[:, 0].shape
        return self.symbols.view(shape), self.variance.view(shape)

    @classmethod
    def of(cls, system: ToneSystem, symbols: Tensor, variance: Tensor) -> "UserEstimate":
        variance = variance.clamp_min(TINY).expand(symbols.shape)
        return cls(symbols=symbols.flatten(1), variance=variance.flatten(1), system=system)


class UserDetector(Detector):
    """A detector for the users that an array tells apart."""

    def check(self, link: Link) -> None:
        super().check(link)
        if not link.operator.has_users:
            raise InputError(
                f"detector={self.name} separates users that share tones, as on mimo_uplink. "
                f"On {link.name}, use ep."
            )
