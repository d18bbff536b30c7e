"""The figures and claims of lalos2010."""

from unfolded.papers.claims import Claim, Paper, difference, excess, largest, ratio
from unfolded.papers.figures import Figure, Plot, Series, snr_axis, theory
from unfolded.papers.lab import Probe
from unfolded.papers.theory import (
    correlation_relayed_error,
    refined_direct_error,
    training_direct_error,
    training_relayed_error,
)

_SNR = snr_axis((0, 5, 10, 15, 20, 30, 40), "SNR at the destination (dB)")
_FIRST = Probe("single_carrier_relay", "training_ls", "nmse_db")
_SECOND, _THIRD = _FIRST.but(receiver="hybrid"), _FIRST.but(receiver="hybrid_refined")
_ALGORITHMS = {"algorithm 1": _FIRST, "algorithm 2": _SECOND, "algorithm 3": _THIRD}
_IDEAL = _FIRST.but(receiver="perfect_csi")


def _relayed(relay_snr_db: int) -> Plot:
    first, second, third = (probe.but(relay_snr_db=relay_snr_db) for probe in _ALGORITHMS.values())
    series = [
        Series("algorithm 1", first),
        theory("(24)", first, training_relayed_error),
        Series("algorithm 2", second),
        Series("algorithm 2, median block", second.but(metric="nmse_median_db")),
        Series("algorithm 3", third),
        theory("(31)", third, correlation_relayed_error),
    ]
    return Plot(_SNR, series, f"Relayed channel, {relay_snr_db} dB at the relay")


_FIGURES = (
    Figure(
        1,
        "Channel errors, with their closed forms.",
        [
            Plot(
                _SNR,
                [
                    Series("algorithms 1 and 2", _FIRST.but(metric="nmse_sd_db")),
                    theory("(23)", _FIRST, training_direct_error),
                    Series("algorithm 3", _THIRD.but(metric="nmse_sd_db")),
                    theory("(28)", _THIRD, refined_direct_error),
                ],
                "Direct channel",
            ),
            _relayed(10),
            _relayed(25),
        ],
    ),
    Figure(
        2,
        "Symbol errors after the MMSE equaliser.",
        [
            Plot(
                _SNR,
                [
                    Series(label, probe.but(metric="ser", relay_snr_db=level))
                    for label, probe in (_ALGORITHMS | {"perfect_csi": _IDEAL}).items()
                ],
                f"{level} dB at the relay",
            )
            for level in (15, 25)
        ],
    ),
)

_HIGH = {"snr_db": 40}
_SER = {"metric": "ser", "relay_snr_db": 25, "snr_db": 15}

_CLAIMS = (
    Claim(
        "The direct channel's training error follows (23)",
        "NMSE less (23), at 20 dB",
        excess(_FIRST.but(metric="nmse_sd_db"), training_direct_error),
        low=-0.5,
        high=0.5,
    ),
    Claim(
        "The relayed channel's training error has the floor (24)",
        "NMSE less (24), at 40 dB",
        excess(_FIRST.but(**_HIGH), training_relayed_error),
        low=-0.5,
        high=0.5,
    ),
    Claim(
        "Amplitude refinement has the floor (28)",
        "NMSE less (28), at 40 dB",
        excess(_THIRD.but(metric="nmse_sd_db", **_HIGH), refined_direct_error),
        low=-0.5,
        high=0.5,
    ),
    Claim(
        "Algorithm 2 reaches (31) at high SNR",
        "NMSE less (31), at 40 dB",
        excess(_SECOND.but(**_HIGH), correlation_relayed_error),
        low=-0.5,
        high=0.5,
    ),
    Claim(
        "Algorithms 2 and 3 differ only slightly at high SNR",
        "NMSE of algorithm 2 less that of algorithm 3, at 40 dB",
        difference(_SECOND.but(**_HIGH), _THIRD.but(**_HIGH)),
        low=-1,
        high=1,
        note="Algorithm 3 is the better one: its two correlations come from the same frames, so "
        "part of their sampling error cancels in (14).",
    ),
    Claim(
        "At high SNR the hybrid error does not depend on the relay's SNR",
        "NMSE of algorithm 3 with 10 dB at the relay less that with 25 dB, at 40 dB",
        difference(_THIRD.but(**_HIGH), _THIRD.but(relay_snr_db=25, **_HIGH)),
        low=-1,
        high=1,
    ),
    Claim(
        "All three algorithms come very close to the SER of perfect channel knowledge",
        "the worst SER over that of perfect_csi, at 15 dB with 25 dB at the relay",
        largest(ratio(probe.but(**_SER), _IDEAL.but(**_SER)) for probe in _ALGORITHMS.values()),
        high=1.25,
        note="The hybrid algorithms divide by the direct channel, so a fade on one pilot tone "
        "spoils the whole relayed estimate.",
    ),
)

PAPER = Paper(
    "lalos2010",
    "A. S. Lalos, A. A. Rontogiannis and K. Berberidis, Frequency domain channel estimation for "
    "cooperative communication networks, IEEE Trans. Signal Process., 2010, "
    "doi:10.1109/TSP.2010.2045413",
    160,
    2000,
    _FIGURES,
    _CLAIMS,
)
