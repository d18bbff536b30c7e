"""The figures and claims of zhang2012."""

from typing import Any

from unfolded.papers.claims import Claim, Paper, difference, excess, largest, ratio
from unfolded.papers.figures import Axis, Figure, Plot, Series, snr_axis, theory
from unfolded.papers.lab import Probe
from unfolded.papers.theory import subblock_rd_error


def _doppler(spread: float) -> dict[str, Any]:
    """The paper's f_d·T: source plus relay, over a symbol of 576 samples with its prefix."""
    each = spread * 5e6 / 576 / 2
    return {"doppler_source_hz": each, "doppler_relay_hz": each}


_SNR = snr_axis(range(0, 31, 5))
_DOPPLER = Axis("Normalised Doppler spread", (0.05, 0.1, 0.2, 0.3, 0.4, 0.5), _doppler)
_LS = Probe("mobile_relay", "subblock_ls", "nmse_db")
_SER = _LS.but(metric="ser")
_FEEDBACK = _LS.but(receiver="decision_feedback", iterations=5)
_ESTIMATORS = (
    Series("polynomial", _LS),
    Series("linear interpolation", _LS.but(smoothing="linear")),
    Series("BEM", _LS.but(receiver="bem_ls")),
)


def _both_hops(axis: Axis, *series: Series, with_theory: bool = False) -> list[Plot]:
    first, second = (
        [Series(each.label, each.probe.but(metric=metric)) for each in series]
        for metric in ("nmse_sr_db", "nmse_rd_db")
    )
    if with_theory:
        second.insert(1, theory("(14), before smoothing", second[0].probe, subblock_rd_error))
    return [Plot(axis, first), Plot(axis, second)]


_FIGURES = (
    Figure(
        3,
        "Subblock counts G and polynomial orders. G = 64 is Case 2.",
        _both_hops(
            _SNR,
            *(
                Series(
                    f"G = {count}, order {order}", _LS.but(subblocks=count, polynomial_order=order)
                )
                for count, order in ((4, 2), (2, 1), (4, 1), (8, 2), (8, 3), (64, 2))
            ),
            with_theory=True,
        ),
    ),
    Figure(
        4,
        "Optimal training, type 1 (random phase) and type 2 (random power and phase).",
        _both_hops(
            _SNR,
            Series("optimal", _LS),
            Series("type 1", _LS.but(training="random_phase")),
            Series("type 2", _LS.but(training="random")),
            with_theory=True,
        ),
    ),
    Figure(
        5, "Three estimators against the Doppler, at 20 dB.", _both_hops(_DOPPLER, *_ESTIMATORS)
    ),
    Figure(
        6,
        "Channel error with decision feedback.",
        _both_hops(
            _SNR, *(Series(f"iteration {i}", _FEEDBACK.but(iteration=i)) for i in (0, 1, 2, 3, 5))
        ),
    ),
    Figure(
        7,
        "The first detection, with P subblocks.",
        [Plot(_SNR, [Series(f"P = {p}", _SER.but(detector_subblocks=p)) for p in (2, 4, 8, 16)])],
    ),
    Figure(
        8,
        "Detectors against the Doppler, at 20 dB.",
        [
            Plot(
                _DOPPLER,
                [
                    Series("subblock ZF", probe),
                    Series("subblock MMSE", probe.but(detector="mmse")),
                    Series("banded MMSE", probe.but(detector="banded")),
                    Series("one-tap ZF", probe.but(detector_subblocks=1)),
                ],
                title,
            )
            for title, probe in (
                ("Estimated channel", _SER),
                ("True channel", _SER.but(receiver="perfect_csi")),
            )
        ],
    ),
    Figure(
        9,
        "Symbol errors with decision feedback.",
        [
            Plot(
                _SNR,
                [
                    *(
                        Series(f"iteration {i}", _FEEDBACK.but(metric="ser", iteration=i))
                        for i in (0, 1, 2, 3, 5)
                    ),
                    Series("perfect_csi", _SER.but(receiver="perfect_csi")),
                ],
            )
        ],
    ),
)

_STATIC = _LS.but(**_doppler(0.0))

_CLAIMS = (
    Claim(
        "Above 15 dB the channel error hardly depends on the noise",
        "NMSE at 15 dB less NMSE at 30 dB",
        difference(_LS.but(snr_db=15), _LS.but(snr_db=30)),
        high=1,
    ),
    Claim(
        "The LS error follows (14)",
        "second hop's NMSE less (14), for one subblock without Doppler, at 20 dB",
        excess(
            _STATIC.but(metric="nmse_rd_db", subblocks=1, polynomial_order=0), subblock_rd_error
        ),
        low=-0.5,
        high=0.5,
    ),
    Claim(
        "Four subblocks and order 2 are enough",
        "their NMSE less that of eight subblocks and order 3, at 20 dB",
        difference(_LS, _LS.but(subblocks=8, polynomial_order=3)),
        high=0.5,
    ),
    Claim(
        "Optimal training is significantly better than random training",
        "NMSE of type 2 less that of optimal training, at 20 dB",
        difference(_LS.but(training="random"), _LS),
        low=1,
        note="With 128 samples for 11 unknowns, random sequences are already nearly orthogonal.",
    ),
    Claim(
        "Polynomial smoothing beats linear interpolation",
        "its NMSE less the baseline's, at a Doppler spread of 0.2",
        difference(_LS.but(**_doppler(0.2)), _LS.but(smoothing="linear", **_doppler(0.2))),
        high=0,
        note="Both are limited by the data's interference, and average out about as much of it.",
    ),
    Claim(
        "The subblock estimator beats the BEM estimator at Doppler spreads of 0.1 to 0.3",
        "its NMSE less the baseline's, the worst of 0.1, 0.2 and 0.3",
        largest(
            difference(_LS.but(**_doppler(x)), _LS.but(receiver="bem_ls", **_doppler(x)))
            for x in (0.1, 0.2, 0.3)
        ),
        high=0,
        note="Both fit three functions of time, and the BEM fits them to every sample rather than "
        "to four subblock means.",
    ),
    Claim(
        "Decision feedback improves the estimate significantly",
        "NMSE before it less NMSE after three iterations, at 20 dB",
        difference(_FEEDBACK.but(iteration=0), _FEEDBACK.but(iteration=3)),
        low=3,
    ),
    Claim(
        "The error is steady after three iterations",
        "NMSE after three less NMSE after five, at 20 dB",
        difference(_FEEDBACK.but(iteration=3), _FEEDBACK),
        low=-0.5,
        high=0.5,
    ),
    Claim(
        "The error is steady after three iterations with Remark 1's MMSE detector too",
        "NMSE after six less NMSE after three, at 10 dB",
        difference(
            *(_FEEDBACK.but(detector="mmse", snr_db=10, iterations=6, iteration=i) for i in (6, 3))
        ),
        low=-0.5,
        high=0.5,
        note="Wrong decisions feed back into the estimate, so further iterations lose ground.",
    ),
    Claim(
        "Eight subblocks are enough for the detector",
        "SER with 8 over SER with 16, at 30 dB",
        ratio(_SER.but(snr_db=30), _SER.but(snr_db=30, detector_subblocks=16)),
        high=1.1,
    ),
    Claim(
        "The subblock detector beats the banded one",
        "SER of subblock ZF over banded MMSE, at a Doppler spread of 0.2",
        ratio(_SER.but(**_doppler(0.2)), _SER.but(detector="banded", **_doppler(0.2))),
        high=1,
        note="Zero forcing amplifies the noise of every subblock in which a tone fades. The paper "
        "does not say which criterion its banded detector used; ours is MMSE.",
    ),
    Claim(
        "Decision feedback lowers the SER considerably",
        "SER after three iterations over SER before, at 30 dB",
        ratio(*(_FEEDBACK.but(metric="ser", snr_db=30, iteration=i) for i in (3, 0))),
        high=0.75,
    ),
)

PAPER = Paper(
    "zhang2012",
    "Zhang, Leung, Gao, Gao, Pan and Dai, Doubly selective channel estimation for OFDM modulated "
    "amplify-and-forward relay networks using superimposed training, EURASIP J. Wirel. Commun. "
    "Netw. 2012:249, doi:10.1186/1687-1499-2012-249",
    384,
    4000,
    _FIGURES,
    _CLAIMS,
)
