"""A link's channel code, and the energy that it spends on a bit."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from unfolded.dsp.coding import Code

if TYPE_CHECKING:
    from unfolded.links.base import Link


def make_code(link: Link) -> Code | None:
    if (rate := link.setting("code_rate")) is None:
        return None
    # Symbols that are not scored belong to the neighbouring blocks, and so do their tones.
    share = len(range(link.symbol_count)[link.scored[0]]) / link.symbol_count
    width = link.constellation.bits_per_symbol
    return Code(rate, link.coded_symbols, width, math.prod(link.grid) * share)


def snr_offset_db(link: Link) -> float:
    """The link's own SNR less the stated one, which with `snr_as=ebno` is Eb/N0.

    Eb is all that the sources send, pilots and prefixes included, over the message bits.
    """
    if link.snr_as == "snr":
        return 0.0
    energy = link.sent_energy * (1 + getattr(link, "cyclic_prefix", 0) / link.grid[1])
    bits = link.symbol_count * link.constellation.bits_per_symbol * (link.code_rate or 1)
    return 10 * math.log10(link.noise_at_0_db * bits / energy)
