"""Whether received blocks have the power and the noise that a receiver is about to assume.

Each measure is also taken of simulated blocks, so that its own bias and scatter cancel.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from unfolded.dsp.ofdm import to_tones
from unfolded.dsp.tensors import power
from unfolded.errors import InputError, unwarned
from unfolded.links.base import SNR_LIMITS_DB
from unfolded.links.blocks import Observation, take
from unfolded.receivers.adaptive import Adaptive

# The most blocks to look at, the least difference in dB that matters, and the least scatter.
_POWER, _NOISE = (256, 2.0, 1.5), (16, 4.0, 1.0)
_CHANCES = 4


def misfits(observation: Observation) -> Iterator[str]:
    gap, scatter = _compare(observation, _mean_power, *_POWER)
    if gap:
        yield (
            f"its samples have {abs(gap):.0f} dB {'more' if gap > 0 else 'less'} power than this "
            "link receives. Scale them to hops of unit power"
        )
    elif scatter:
        yield f"its blocks differ in power by {scatter:.0f} dB, more than fading explains"
    elif gap := _compare(observation, _noise_over_stated, *_NOISE)[0]:
        yield (
            f"its noise seems {abs(gap):.0f} dB {'above' if gap > 0 else 'below'} "
            "'noise_variance'. Offsets and distortion also look like noise. Correct it"
        )


@torch.no_grad()
def _compare(
    observation: Observation,
    measure: Callable[[Observation], Tensor],
    most: int,
    margin_db: float,
    least_scatter_db: float,
) -> tuple[float, float]:
    """The mean difference and the scatter in dB, each 0 unless it is beyond chance."""
    link, count = observation.link, len(observation.samples)
    most = min(most, max(2, link.batch_size))
    given = take(observation, torch.linspace(0, count - 1, min(count, most)).round().long())
    levels = link.snr_db(given.noise_variance.double()).clamp(*SNR_LIMITS_DB)
    simulated = link.draw(most, levels.repeat(most)[:most], split="validation")[0]
    try:
        found, usual = (10 * measure(x).clamp_min(1e-30).log10() for x in (given, simulated))
    except InputError:  # `adaptive` does not serve every link
        return 0.0, 0.0
    gap, spread = float(found.mean() - usual.mean()), max(float(usual.std()), least_scatter_db)
    is_off = abs(gap) > margin_db + _CHANCES * spread * math.sqrt(1 / len(found) + 1 / most)
    scatter = float(found.std()) if len(found) >= 8 else 0.0
    return gap * is_off, scatter * (scatter > 2 * spread + margin_db)


def _mean_power(observation: Observation) -> Tensor:
    return power(observation.samples.to(torch.complex128)).flatten(1).mean(1)


def _noise_over_stated(observation: Observation) -> Tensor:
    if observation.link.antenna_count == 1:
        with unwarned():  # the user has not asked for this receiver
            found = Adaptive(iterations=6)(observation)[-1].conditions["noise_variance"]
    else:
        # On one tone the users fill few directions, and the weakest holds noise alone.
        tones = to_tones(observation.samples).permute(0, 3, 1, 2)
        found = torch.linalg.svdvals(tones)[..., -1].square().mean(1)
    return found / observation.noise_variance
