"""The figures, claims and operation counts of he2012."""

from typing import Any

from unfolded.papers.checks import CLOSE, STEADY, Check, lowers, near, ratio, snrs, values, works
from unfolded.papers.claims import Claim, Paper, Remark
from unfolded.papers.complexity import Complexity
from unfolded.papers.figures import Figure, Plot, Series, iteration_axis, iterations, snr_axis
from unfolded.runs.lab import Probe

_SNR = snr_axis(range(0, 31, 5))
_TIKHONOV = Probe("multi_relay", "tikhonov", "ber")
_VI, _IDEAL = _TIKHONOV.but(receiver="vi"), _TIKHONOV.but(receiver="perfect_csi")
_START, _PLAIN = _VI.but(iteration=0), _TIKHONOV.but(receiver="ls")
_STILL = {"doppler_rd": 0.0, "oversampling_rd": 1}
_KNOWN = Series("true channel", _IDEAL)
_BY_XI = [Series(f"ξ = {xi}", _TIKHONOV.but(xi=xi)) for xi in (0, 0.2, 0.4, 0.6, 0.8, 0.9)]
_BY_ESTIMATOR = [Series("unregularised LS", _PLAIN), Series("regularised LS", _TIKHONOV), _KNOWN]
_BY_SNR = [Series(f"{snr} dB", _VI.but(snr_db=snr)) for snr in (10, 20, 30)]
_BY_ITERATION = [*iterations(_VI, (0, 1, 3, 11), "regularised LS"), _KNOWN]
_BY_MOTION = [
    Series("regularised LS, moving", _START, look=(0, 0)),
    Series("regularised LS, static", _START.but(**_STILL), look=(0, 1)),
    Series("variational, moving", _VI, look=(1, 0)),
    Series("variational, static", _VI.but(**_STILL), look=(1, 1)),
]

_FIGURES = (
    Figure(
        1, "LMMSE detection after regularised LS estimation, for several ξ.", Plot(_SNR, _BY_XI)
    ),
    Figure(2, "Unregularised and regularised LS estimation.", Plot(_SNR, _BY_ESTIMATOR)),
    Figure(3, "Convergence of variational inference.", Plot(iteration_axis(11), _BY_SNR)),
    Figure(4, "What the iterations of variational inference gain.", Plot(_SNR, _BY_ITERATION)),
    Figure(
        5, "A moving destination (0.15 cycles a block) and a static one.", Plot(_SNR, _BY_MOTION)
    ),
)

# The text names these as the SNR range that it considers.
_RANGE = snrs((10, 20, 30))
_OTHER_COUNTS = {f"{n} pilots": {"pilots": n, "share": 0.4} for n in (8, 32)}
_PILOTS = {"the pilot count": {"16 pilots": {}, **_OTHER_COUNTS}}
_LONGER = {"taps_sr": (3, 4), "taps_rd": (4, 3), "share": 0.4}


def _lowers(what: str, better: Probe, worse: Probe) -> list[Check]:
    return lowers(f"{what}, from 10 to 30 dB", better, worse, _RANGE)


_CLAIMS = (
    Claim(
        "Detection improves significantly as ξ grows from 0 to 0.8",
        "Section VI, Fig. 1",
        *_lowers("BER at ξ = 0.8 over BER at ξ = 0", _TIKHONOV, _TIKHONOV.but(xi=0)),
        open=_PILOTS,
    ),
    Claim(
        "At ξ = 0.9 it no longer improves",
        "Section VI, Fig. 1",
        Check(
            "BER at ξ = 0.9 over BER at ξ = 0.8, from 10 to 30 dB",
            ratio(_TIKHONOV.but(xi=0.9), _TIKHONOV),
            _RANGE,
            low=round(1 / STEADY, 2),
        ),
        works(_TIKHONOV),
        open=_PILOTS,
    ),
    Claim(
        "Regularisation improves considerably on plain LS",
        "Section VI, Fig. 2",
        *_lowers("BER with it over BER without", _TIKHONOV, _PLAIN),
        open=_PILOTS,
    ),
    Claim(
        "A significant gap to the true channel remains",
        "Section VI, Fig. 2",
        *_lowers("BER with the true channel over that of regularised LS", _IDEAL, _TIKHONOV),
        works(_TIKHONOV),
        open=_PILOTS,
    ),
    Claim(
        "The first iteration improves the BER significantly",
        "Section VI, Fig. 3",
        *_lowers("BER after it over BER before", _VI.but(iteration=1), _START),
        open=_PILOTS,
    ),
    Claim(
        "The BER is stable after about eleven iterations",
        "Section VI, Fig. 3",
        near(
            "BER after 11 over BER after 20, from 10 to 30 dB",
            _VI.but(iterations=20, iteration=11, share=0.4),
            _VI.but(iterations=20),
            _RANGE,
            steady=True,
        ),
        works(_VI),
        open=_PILOTS,
    ),
    Claim(
        "After convergence the BER is very close to the ideal case",
        "Section VI, Fig. 4",
        Check(
            "BER over that with the true channel, from 10 to 30 dB",
            ratio(_VI, _IDEAL),
            _RANGE,
            high=CLOSE,
        ),
        open=_PILOTS,
        remarks=[
            Remark(
                "With 16 pilots, much of the gap comes from the L-curve's choice of λ",
                Check(
                    "BER with λ = 2 over BER with the corner",
                    ratio(_VI.but(penalty=2.0), _VI),
                    _RANGE,
                    high=0.95,
                ),
            )
        ],
    ),
    Claim(
        "On longer channels too, the iterations gain significantly",
        "Section VI, after Fig. 4",
        *_lowers(
            "BER after 11 iterations over BER before, with 6 taps",
            _VI.but(**_LONGER),
            _START.but(**_LONGER),
        ),
        open={"the pilot count": values("pilots", (16, 32), "{} pilots")},
    ),
    Claim(
        "The LMMSE detector does much better with a static destination",
        "Section VI, Fig. 5",
        *_lowers("BER, static over moving", _START.but(**_STILL), _START),
        open=_PILOTS,
    ),
    Claim(
        "After convergence, the two Doppler spreads differ only slightly",
        "Section VI, Fig. 5",
        near("BER, moving over static, from 10 to 30 dB", _VI, _VI.but(**_STILL), _RANGE),
        works(_VI),
        open=_PILOTS,
    ),
)


def _inversions(link: Any, channel: int) -> float:
    return float(channel * (len(link.basis_cycles) * link.taps) ** 3 + link.symbol_count**3)


_SIZES = values("subcarriers", (128, 1024), "N = {}")
_COSTS = (
    Complexity(
        "LS and LMMSE (Remark 1)",
        "(N_b·L_e)³ + N_d³",
        lambda link: _inversions(link, 1),
        _TIKHONOV,
        _SIZES,
    ),
    Complexity(
        "with one iteration (Remark 2)",
        "the same, and 2(N_b·L_e)³ + N_d³",
        lambda link: _inversions(link, 1) + _inversions(link, 2),
        _VI.but(iterations=1),
        _SIZES,
    ),
)

PAPER = Paper(
    "he2012",
    "L. He, Y.-C. Wu, S. Ma, T.-S. Ng and H. V. Poor, Superimposed training-based channel "
    "estimation and data detection for OFDM amplify-and-forward cooperative systems under high "
    "mobility, IEEE Trans. Signal Process. 60(1), 2012, doi:10.1109/TSP.2011.2169059",
    512,
    10_000,
    _FIGURES,
    _CLAIMS,
    _COSTS,
)
