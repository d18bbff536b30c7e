"""The figures, claims and operation counts of he2012."""

from typing import Any

from unfolded.papers.checks import (
    CLOSE,
    STEADY,
    Check,
    Choices,
    lowers,
    near,
    ratio,
    snrs,
    values,
    works,
)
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

_FIGURES = (
    Figure(
        1,
        "LMMSE detection after regularised LS estimation, for several ξ.",
        [
            Plot(
                _SNR,
                [Series(f"ξ = {xi}", _TIKHONOV.but(xi=xi)) for xi in (0, 0.2, 0.4, 0.6, 0.8, 0.9)],
            )
        ],
    ),
    Figure(
        2,
        "Unregularised and regularised LS estimation.",
        [
            Plot(
                _SNR,
                [Series("unregularised LS", _PLAIN), Series("regularised LS", _TIKHONOV), _KNOWN],
            )
        ],
    ),
    Figure(
        3,
        "Convergence of variational inference.",
        [
            Plot(
                iteration_axis(11),
                [Series(f"{snr} dB", _VI.but(snr_db=snr)) for snr in (10, 20, 30)],
            )
        ],
    ),
    Figure(
        4,
        "What the iterations of variational inference gain.",
        [Plot(_SNR, [*iterations(_VI, (0, 1, 3, 11), "regularised LS"), _KNOWN])],
    ),
    Figure(
        5,
        "A moving destination (0.15 cycles a block) and a static one.",
        [
            Plot(
                _SNR,
                [
                    Series(f"{name}, {motion}", probe.but(**settings), look=(kind, place))
                    for kind, (name, probe) in enumerate(
                        (("regularised LS", _START), ("variational", _VI))
                    )
                    for place, (motion, settings) in enumerate((("moving", {}), ("static", _STILL)))
                ],
            )
        ],
    ),
)

# The text names these as the SNR range that it considers.
_RANGE = snrs((10, 20, 30))
_PILOTS: dict[str, Choices] = {
    "the pilot count": {
        "16 pilots": {},
        **{f"{n} pilots": {"pilots": n, "share": 0.4} for n in (8, 32)},
    }
}
_FIXED_PENALTY = {"penalty": 2.0}
_LONGER = {"taps_sr": (3, 4), "taps_rd": (4, 3), "share": 0.4}

_CLAIMS = (
    Claim(
        "Detection improves significantly as ξ grows from 0 to 0.8",
        "Section VI, Fig. 1",
        lowers(
            "BER at ξ = 0.8 over BER at ξ = 0, from 10 to 30 dB",
            _TIKHONOV,
            _TIKHONOV.but(xi=0),
            _RANGE,
        ),
        _PILOTS,
    ),
    Claim(
        "At ξ = 0.9 it no longer improves",
        "Section VI, Fig. 1",
        [
            Check(
                "BER at ξ = 0.9 over BER at ξ = 0.8, from 10 to 30 dB",
                ratio(_TIKHONOV.but(xi=0.9), _TIKHONOV),
                _RANGE,
                low=round(1 / STEADY, 2),
            ),
            works(_TIKHONOV),
        ],
        _PILOTS,
    ),
    Claim(
        "Regularisation improves considerably on plain LS",
        "Section VI, Fig. 2",
        lowers("BER with it over BER without, from 10 to 30 dB", _TIKHONOV, _PLAIN, _RANGE),
        _PILOTS,
    ),
    Claim(
        "A significant gap to the true channel remains",
        "Section VI, Fig. 2",
        [
            *lowers(
                "BER with the true channel over that of regularised LS, from 10 to 30 dB",
                _IDEAL,
                _TIKHONOV,
                _RANGE,
            ),
            works(_TIKHONOV),
        ],
        _PILOTS,
    ),
    Claim(
        "The first iteration improves the BER significantly",
        "Section VI, Fig. 3",
        lowers(
            "BER after it over BER before, from 10 to 30 dB", _VI.but(iteration=1), _START, _RANGE
        ),
        _PILOTS,
    ),
    Claim(
        "The BER is stable after about eleven iterations",
        "Section VI, Fig. 3",
        [
            near(
                "BER after 11 over BER after 20, from 10 to 30 dB",
                _VI.but(iterations=20, iteration=11, share=0.4),
                _VI.but(iterations=20),
                _RANGE,
                steady=True,
            ),
            works(_VI),
        ],
        _PILOTS,
    ),
    Claim(
        "After convergence the BER is very close to the ideal case",
        "Section VI, Fig. 4",
        [
            Check(
                "BER over that with the true channel, from 10 to 30 dB",
                ratio(_VI, _IDEAL),
                _RANGE,
                high=CLOSE,
            )
        ],
        _PILOTS,
        [
            Remark(
                "With 16 pilots, much of the gap comes from the L-curve's choice of λ",
                [
                    Check(
                        "BER with λ = 2 over BER with the corner",
                        ratio(_VI.but(**_FIXED_PENALTY), _VI),
                        _RANGE,
                        high=0.95,
                    )
                ],
            )
        ],
    ),
    Claim(
        "On longer channels too, the iterations gain significantly",
        "Section VI, after Fig. 4",
        lowers(
            "BER after 11 iterations over BER before, with 6 taps, from 10 to 30 dB",
            _VI.but(**_LONGER),
            _START.but(**_LONGER),
            _RANGE,
        ),
        {"the pilot count": values("pilots", (16, 32), "{} pilots")},
    ),
    Claim(
        "The LMMSE detector does much better with a static destination",
        "Section VI, Fig. 5",
        lowers("BER, static over moving, from 10 to 30 dB", _START.but(**_STILL), _START, _RANGE),
        _PILOTS,
    ),
    Claim(
        "After convergence, the two Doppler spreads differ only slightly",
        "Section VI, Fig. 5",
        [
            near("BER, moving over static, from 10 to 30 dB", _VI, _VI.but(**_STILL), _RANGE),
            works(_VI),
        ],
        _PILOTS,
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
