"""The figures and claims of zhang2009."""

from typing import Any

from unfolded.papers.claims import Claim, Paper, difference, excess, ratio
from unfolded.papers.figures import Axis, Figure, Plot, Series, iteration_axis, snr_axis, theory
from unfolded.papers.lab import Probe
from unfolded.papers.theory import weighted_average_error


def _frame(symbols: int) -> dict[str, Any]:
    return {"symbols": symbols, "overlap": symbols // 16}


_SNR = snr_axis(range(0, 31, 6))
_AVERAGE = Probe("ofdma_uplink", "weighted_average", "nmse_db", snr_db=24)
_PLAIN = _AVERAGE.but(receiver="time_average")
_MULTIPLEXED = _AVERAGE.but(receiver="fdm_pilots", training="multiplexed")
_ITERATIVE = _AVERAGE.but(receiver="st_cancellation", metric="ser")


def _with_theory(label: str, probe: Probe) -> list[Series]:
    return [Series(label, probe), theory(f"(31), {label}", probe, weighted_average_error)]


def _load(taps: int) -> Probe:
    return _ITERATIVE.but(taps=taps, cyclic_prefix=max(15, taps), iterations=6)


_FIGURES = (
    Figure(
        3,
        "Channel error for several pilot powers and numbers of unknowns NL. (31) leaves out what "
        "the Fourier basis cannot represent, which shows once the error is small.",
        [
            Plot(
                _SNR,
                [
                    series
                    for level, taps in ((0.01, 10), (0.01, 5), (0.04, 10), (0.04, 5))
                    for series in _with_theory(
                        f"Ep = {level}, NL = {4 * taps}", _AVERAGE.but(pilot_power=level, taps=taps)
                    )
                ],
            )
        ],
    ),
    Figure(
        4,
        "Channel error against the frame length at 20 dB. The basis order follows the Doppler.",
        [
            Plot(
                Axis("Symbols in a frame", (32, 64, 128, 256, 512), _frame, log=True),
                [
                    *_with_theory("weighted average", _AVERAGE.but(snr_db=20, doppler_hz=doppler)),
                    Series("plain average", _PLAIN.but(snr_db=20, doppler_hz=doppler)),
                ],
                f"{doppler} Hz",
            )
            for doppler in (0, 100, 300)
        ],
    ),
    Figure(
        5,
        "Error over the whole band, with superimposed and with multiplexed pilots.",
        [
            Plot(
                _SNR,
                [
                    *_with_theory("Ep = 0.01", _AVERAGE),
                    *_with_theory("Ep = 0.02", _AVERAGE.but(pilot_power=0.02)),
                    Series("multiplexed pilots", _MULTIPLEXED),
                ],
            )
        ],
    ),
    Figure(
        6,
        "Symbol errors with Ep = 0.01.",
        [
            Plot(
                _SNR,
                [
                    Series("conventional detector", _ITERATIVE.but(iteration=0)),
                    Series("iterative detector", _ITERATIVE),
                    Series("multiplexed pilots", _MULTIPLEXED.but(metric="ser")),
                    Series("perfect_csi", _ITERATIVE.but(receiver="perfect_csi")),
                ],
            )
        ],
    ),
    Figure(
        7,
        "The iterative detector at 24 dB, for several shares τ = NL/B of rebuilt samples.",
        [
            Plot(
                iteration_axis(6),
                [Series(f"τ = {4 * n / 512:.2f}", _load(n)) for n in (5, 10, 20, 30)],
            )
        ],
    ),
)

_DATA_ERROR = (
    "The channel's error multiplies the data, which are a hundred times stronger than a user's "
    "pilots. The iteration removes only the pilots' residue, and its wrong decisions add as much."
)
_LONG = _AVERAGE.but(snr_db=20, **_frame(512))

_CLAIMS = (
    Claim(
        "The channel error follows (31)",
        "NMSE less (31), at 24 dB",
        excess(_AVERAGE, weighted_average_error),
        low=-0.75,
        high=0.75,
    ),
    Claim(
        "Above 5 dB the error hardly depends on the noise",
        "NMSE at 6 dB less NMSE at 30 dB",
        difference(_AVERAGE.but(snr_db=6), _AVERAGE.but(snr_db=30)),
        high=1.5,
    ),
    Claim(
        "The error is inversely proportional to the pilot power",
        "the fall in NMSE when Ep doubles, at 24 dB",
        difference(_AVERAGE, _AVERAGE.but(pilot_power=0.02)),
        low=2.25,
        high=3.75,
    ),
    Claim(
        "Plain averaging fails on a time-varying channel",
        "its NMSE less the weighted average's, at 300 Hz",
        difference(_PLAIN.but(snr_db=20), _AVERAGE.but(snr_db=20)),
        low=3,
    ),
    Claim(
        "With Doppler, longer frames approach a fixed error",
        "NMSE with 256 symbols less NMSE with 512, at 300 Hz",
        difference(_AVERAGE.but(snr_db=20), _LONG),
        high=1.5,
    ),
    Claim(
        "With Ep = 0.02 it beats multiplexed pilots over the whole band",
        "its NMSE less the baseline's, at 24 dB",
        difference(_AVERAGE.but(pilot_power=0.02), _MULTIPLEXED),
        high=0,
    ),
    Claim(
        "The iterative detector gains considerably",
        "SER after three iterations over SER before, at 24 dB",
        ratio(_ITERATIVE, _ITERATIVE.but(iteration=0)),
        high=0.75,
        note=_DATA_ERROR,
    ),
    Claim(
        "Its SER is indistinguishable from that of multiplexed pilots",
        "the first SER over the second, at 24 dB",
        ratio(_ITERATIVE, _MULTIPLEXED.but(metric="ser")),
        low=0.8,
        high=1.25,
        note=_DATA_ERROR,
    ),
    Claim(
        "With τ below 10 %, the first iterations improve the SER significantly",
        "SER after three iterations over SER before, at τ = 0.04",
        ratio(_load(5).but(iteration=3), _load(5).but(iteration=0)),
        high=0.75,
        note=_DATA_ERROR,
    ),
)

PAPER = Paper(
    "zhang2009",
    "H. Zhang, X. Dai, D. Li and S. Ye, Linearly time-varying channel estimation and symbol "
    "detection for OFDMA uplink using superimposed training, 2009",
    20,
    200,
    _FIGURES,
    _CLAIMS,
)
