"""The figures and claims of he2012."""

from unfolded.papers.claims import Claim, Paper, largest, ratio
from unfolded.papers.figures import Figure, Plot, Series, iteration_axis, snr_axis
from unfolded.papers.lab import Probe

_SNR = snr_axis(range(0, 31, 5))
_TIKHONOV = Probe("multi_relay", "tikhonov", "ber")
_VI, _IDEAL = _TIKHONOV.but(receiver="vi"), _TIKHONOV.but(receiver="perfect_csi")
_STILL = {"doppler_rd": 0.0, "oversampling_rd": 1}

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
        [Plot(_SNR, [Series(r, _VI.but(receiver=r)) for r in ("ls", "tikhonov", "perfect_csi")])],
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
        [
            Plot(
                _SNR,
                [
                    *(Series(f"iteration {i}", _VI.but(iteration=i)) for i in (0, 1, 3, 11)),
                    Series("perfect_csi", _IDEAL),
                ],
            )
        ],
    ),
    Figure(
        5,
        "A moving destination (0.15 cycles a block) and a static one.",
        [
            Plot(
                _SNR,
                [
                    Series(f"{name}, {motion}", _VI.but(iteration=iteration, **settings))
                    for name, iteration in (("tikhonov", 0), ("vi", 11))
                    for motion, settings in (("moving", {}), ("static", _STILL))
                ],
            )
        ],
    ),
)

_AT_30 = _VI.but(snr_db=30)

_CLAIMS = (
    Claim(
        "Detection improves markedly as ξ grows from 0 to 0.8",
        "BER at ξ = 0.8 over BER at ξ = 0, at 20 dB",
        ratio(_TIKHONOV, _TIKHONOV.but(xi=0)),
        high=0.75,
    ),
    Claim(
        "At ξ = 0.9 it is worse again",
        "BER at ξ = 0.9 over BER at ξ = 0.8, at 20 dB",
        ratio(_TIKHONOV.but(xi=0.9), _TIKHONOV),
        low=1,
    ),
    Claim(
        "Regularisation improves considerably on plain LS",
        "BER of tikhonov over ls, at 20 dB",
        ratio(_TIKHONOV, _TIKHONOV.but(receiver="ls")),
        high=0.5,
    ),
    Claim(
        "A significant gap to perfect channel knowledge remains",
        "BER of tikhonov over perfect_csi, at 30 dB",
        ratio(_TIKHONOV.but(snr_db=30), _IDEAL.but(snr_db=30)),
        low=2,
    ),
    Claim(
        "The first iteration improves the BER significantly",
        "BER after it over BER before, at 30 dB",
        ratio(_AT_30.but(iteration=1), _AT_30.but(iteration=0)),
        high=0.75,
    ),
    Claim(
        "The BER is stable after about eleven iterations",
        "BER after 11 over BER after 20, at 10 and 20 dB",
        largest(ratio(_VI.but(snr_db=snr), _VI.but(snr_db=snr, iterations=20)) for snr in (10, 20)),
        high=1.1,
    ),
    Claim(
        "After convergence the BER is very close to the ideal case",
        "BER of vi over perfect_csi, the worst of 10, 20 and 30 dB",
        largest(ratio(_VI.but(snr_db=snr), _IDEAL.but(snr_db=snr)) for snr in (10, 20, 30)),
        high=1.25,
        note="In a few blocks the L-curve's sharpest corner lies at a far too small λ, and the "
        "iterations do not recover from that start. receiver.penalty=2 removes much of the gap.",
    ),
    Claim(
        "The LMMSE detector does much better with a static destination",
        "BER of tikhonov, static over moving, at 30 dB",
        ratio(_AT_30.but(iteration=0, **_STILL), _AT_30.but(iteration=0)),
        high=0.75,
    ),
    Claim(
        "After convergence, the two Doppler spreads differ only slightly",
        "BER of vi, moving over static, at 20 dB",
        ratio(_VI, _VI.but(**_STILL)),
        low=0.8,
        high=1.25,
    ),
)

PAPER = Paper(
    "he2012",
    "L. He, Y.-C. Wu, S. Ma, T.-S. Ng and H. V. Poor, Superimposed training-based channel "
    "estimation and data detection for OFDM amplify-and-forward cooperative systems under high "
    "mobility, IEEE Trans. Signal Process. 60(1), 2012, doi:10.1109/TSP.2011.2169059",
    1024,
    10_000,
    _FIGURES,
    _CLAIMS,
)
