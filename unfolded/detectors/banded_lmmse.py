"""he2012's LMMSE detector, for a channel that changes within the symbol."""

from torch import Tensor

from unfolded.dsp import banded
from unfolded.dsp.ofdm import correlate_cyclic, to_samples, to_tones
from unfolded.dsp.tensors import TINY
from unfolded.links.multi_relay import MultiRelayOperator


def detect_lmmse(
    operator: MultiRelayOperator,
    taps: Tensor,
    noise: Tensor,
    uncertainty: Tensor | None = None,
    guess: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """(28), or (46) with E[ΔH^H·ΔH] given as the upper band `uncertainty`.

    Returns the unbiased symbols, their variance, and the solution A·x̃_d on every tone, which
    makes a good `guess` for the next call.
    """
    link = operator.link
    upper = banded.upper_band(taps)
    gains = banded.tone_gains(upper) + TINY
    # Solving for A·x_d keeps the matrix banded. A huge ridge holds tones without data at 0.
    amplitudes = link.amplitudes(noise).clamp_min(1e-6)
    ridge = disturbance = noise / amplitudes.square()
    if uncertainty is not None:
        upper, disturbance = upper + uncertainty, ridge + banded.tone_gains(uncertainty)
    band = banded.hermitian_band(upper)
    matched = correlate_cyclic(taps, operator.observation.samples[:, 0])
    target = to_tones(matched - banded.band_product(band, to_samples(operator.pilot_tones)))
    solution = banded.solve_tones(band, ridge, target, guess, noise)
    # The bias and the variance take the matrix as diagonal, which spares its inverse.
    variance = link.off_tones(disturbance) / link.off_tones(gains)
    return link.off_tones(solution * amplitudes.reciprocal()) * (1 + variance), variance, solution
