"""A neural estimator for mimo_uplink: it learns which delays of the pilots hold signal."""

from typing import Any

import torch
from torch import nn

from unfolded import ChannelEstimate, Estimator, Layer


class DelayMask(Estimator):
    """Weights each delay of the least-squares estimate by a gain that a network reads from it."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        wide: dict[str, Any] = {"kernel_size": 9, "padding": 4, "padding_mode": "circular"}
        self.network = nn.Sequential(nn.Conv1d(2, 16, **wide), nn.ReLU(), nn.Conv1d(16, 1, **wide))

    def start(self, operator: Any, layer: Layer) -> ChannelEstimate:
        received = operator.by_antenna(operator.received)  # (blocks, antennas, symbols, tones)
        pilots = operator.by_antenna(operator.pilots)  # the same, for each user
        energy = pilots.abs().square().sum(3, keepdim=True).mean(4, keepdim=True)
        matched = (received[:, None] * pilots.conj()).sum(3, keepdim=True) / energy
        tones = matched.shape[-1]
        delays = torch.fft.ifft(matched, 2 * tones)  # twice as fine as the band resolves
        snr = delays.abs().square().mean(2).flatten(0, 1) * tones
        snr = snr / operator.noise_variance.repeat_interleave(pilots.shape[1], 0)
        place = torch.fft.fftfreq(2 * tones).to(snr).abs().expand_as(snr)
        gain = self.network(torch.cat([snr.log1p() / 4, 8 * place], 1)).sigmoid()
        channel = torch.fft.fft(delays * gain.view(*pilots.shape[:2], 1, 1, -1))[..., :tones]
        return ChannelEstimate({"end_to_end": channel.expand_as(pilots)})
