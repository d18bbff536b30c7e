"""The figures, claims and operation counts of zhang2012."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from unfolded.papers.checks import (
    CLOSE,
    CLOSE_DB,
    SIGNIFICANT_DB,
    TIE_DB,
    Check,
    Choices,
    Quantity,
    Where,
    beats,
    difference,
    follows,
    grid,
    lowers,
    near,
    ratio,
    snrs,
    values,
    works,
)
from unfolded.papers.claims import Claim, Paper, Remark
from unfolded.papers.complexity import Complexity
from unfolded.papers.figures import Axis, Figure, Plot, Series, iterations, snr_axis, theory
from unfolded.papers.theory import subblock_cascade_error, subblock_rd_error
from unfolded.receivers.subblock import feedback_load
from unfolded.runs.lab import Lab, Probe


def _doppler(spread: float) -> dict[str, Any]:
    """The paper's f_d·T: source plus relay, over a symbol of 576 samples with its prefix."""
    each = spread * 5e6 / 576 / 2
    return {"doppler_source_hz": each, "doppler_relay_hz": each}


_SNR = snr_axis(range(0, 31, 5))
_DOPPLER = Axis("Normalised Doppler spread", (0.05, 0.1, 0.2, 0.3, 0.4, 0.5), _doppler)
_LS = Probe("mobile_relay", "subblock_ls", "nmse_db")
_SER, _LINEAR, _BEM = _LS.but(metric="ser"), _LS.but(smoothing="linear"), _LS.but(receiver="bem_ls")
_FEEDBACK = _LS.but(receiver="decision_feedback", iterations=5)
_KNOWN = _SER.but(receiver="perfect_csi")
_TRACKING = ((4, 2), (2, 1), (4, 1), (8, 2), (8, 3), (64, 2))
_FIVE_FUNCTIONS = {"functions": 5, "training": "random_phase"}


def _both_hops(axis: Axis, series: list[Series], with_theory: bool = False) -> list[Plot]:
    first, second = (
        [replace(each, probe=each.probe.but(metric=metric)) for each in series]
        for metric in ("nmse_sr_db", "nmse_rd_db")
    )
    if with_theory:
        closed_form = theory("closed form, before smoothing", second[0].probe, subblock_rd_error)
        second.insert(1, closed_form)
    return [Plot(axis, first), Plot(axis, second)]


def _both_channels(axis: Axis, detectors: Choices) -> list[Plot]:
    return [
        Plot(axis, [Series(name, probe.but(**keys)) for name, keys in detectors.items()], title)
        for title, probe in (("Estimated channel", _SER), ("True channel", _KNOWN))
    ]


_BY_TRACKING = [
    Series(f"{count} subblocks, order {order}", _LS.but(subblocks=count, polynomial_order=order))
    for count, order in _TRACKING
]
_RANDOM_TRAINING = [
    Series(f"{name}{words}", _LS.but(training=training, training_period=period), look=(kind, place))
    for kind, name, training in ((1, "random phase", "random_phase"), (2, "random", "random"))
    for place, (words, period) in enumerate((("", None), (", period 16", 16)))
]
_BY_ESTIMATOR = [
    Series("subblocks, polynomial", _LS),
    Series("subblocks, linear interpolation", _LINEAR),
    Series("basis expansion, 3 functions", _BEM),
    Series("basis expansion, 5 functions", _BEM.but(**_FIVE_FUNCTIONS)),
]
_SUBBLOCK_COUNTS = values("detector_subblocks", (1, 2, 4, 8, 16), "P = {}")
_DETECTORS: Choices = {
    "subblocks, zero forcing": {},
    "banded, zero forcing": {"detector": "banded_zf", "share": 0.25},
    "subblocks, MMSE": {"detector": "mmse"},
    "banded, MMSE": {"detector": "banded"},
}
_NMSE_BY_ITERATION = iterations(_FEEDBACK, (0, 1, 2, 3, 5), "no feedback")
_SER_BY_ITERATION = iterations(_FEEDBACK.but(metric="ser"), (0, 1, 2, 3, 5), "no feedback")

_FIGURES = (
    Figure(
        3,
        "Subblock counts and polynomial orders. 64 subblocks are Case 2. The closed form is (14).",
        *_both_hops(_SNR, _BY_TRACKING, with_theory=True),
    ),
    Figure(
        4,
        "Optimal training, type 1 (random phase) and type 2 (random power and phase). The paper "
        "does not say whether the random ones repeat.",
        *_both_hops(_SNR, [Series("optimal", _LS, look=(0, 0)), *_RANDOM_TRAINING]),
    ),
    Figure(
        5,
        "Estimators against the Doppler, at 20 dB. Five basis functions need random training.",
        *_both_hops(_DOPPLER, _BY_ESTIMATOR),
    ),
    Figure(6, "Channel error with decision feedback.", *_both_hops(_SNR, _NMSE_BY_ITERATION)),
    Figure(7, "The first detection, with P subblocks.", *_both_channels(_SNR, _SUBBLOCK_COUNTS)),
    Figure(8, "Detectors against the Doppler, at 20 dB.", *_both_channels(_DOPPLER, _DETECTORS)),
    Figure(
        9,
        "Symbol errors with decision feedback.",
        Plot(_SNR, [*_SER_BY_ITERATION, Series("true channel", _KNOWN)]),
    ),
)

_HOPS = {"first hop": {"metric": "nmse_sr_db"}, "second hop": {"metric": "nmse_rd_db"}}
_RANGE = snrs((0, 10, 15, 20, 30))
_AXIS = {"the figure's lowest SNR": values("from_snr_db", (0, 15), "from {} dB")}
_PERIODIC = values("training_period", (32, 16), "period {}")
_PERIOD = {"the random training's period": {"no period": {}, **_PERIODIC}}
_TYPES = {"type 1": {"kind": "random_phase"}, "type 2": {"kind": "random"}}
_FUNCTIONS: dict[str, Choices] = {
    "the baseline's basis": {
        "3 functions": {"baseline": {}},
        "5 functions": {"baseline": _FIVE_FUNCTIONS},
        "7 functions": {"baseline": _FIVE_FUNCTIONS | {"functions": 7}},
    }
}
_STATIC = _LS.but(**_doppler(0.0), subblocks=1, polynomial_order=0)
_POWERS = {
    "equal powers": {},
    "training at 0.5 and 2": {"source_training_power": 0.5, "relay_training_power": 2.0},
}


def _spreads(*spreads: float) -> Choices:
    return {f"spread {spread}": _doppler(spread) for spread in spreads}


def _over_rival(rival: Probe, changes: Callable[[Where], Where]) -> Quantity:
    """The subblock estimator's error less a rival's, which alone takes the `changes`."""

    def replicates(lab: Lab, where: Where) -> np.ndarray:
        ours = _LS.under({**where, "training_period": None})
        return lab.sample(ours) - lab.sample(rival.under(where).but(**changes(where)))

    return Quantity(replicates)


def _over_best_tracking(lab: Lab, where: Where) -> np.ndarray:
    tried = [each for each in _TRACKING[1:-1] if where["smaller"] or each > _TRACKING[0]]
    others = [lab.sample(_LS.under(where).but(subblocks=g, polynomial_order=o)) for g, o in tried]
    return lab.sample(_LS.under(where)) - min(others, key=lambda sample: sample[0])


def _gain_where_36_holds(lab: Lab, where: Where) -> np.ndarray:
    start = _FEEDBACK.under(where).but(iteration=0)
    before, errors = lab.sample(start), lab.sample(start.but(metric="ser"))
    gain = before - lab.sample(start.but(iteration=1))
    return gain if feedback_load(10 ** (before[0] / 10), errors[0]) < 1 else np.zeros(1)


def _by_subblocks(*counts: int) -> Quantity:
    def replicates(lab: Lab, where: Where) -> np.ndarray:
        probes = (where["probe"].but(detector_subblocks=count) for count in counts)
        return ratio(*probes).replicates(lab, where)

    return Quantity(replicates, is_factor=True)


_OVER_RANDOM = _over_rival(_LS, lambda where: {"training": where["kind"]})
_OVER_BEM = _over_rival(_BEM, lambda where: where["baseline"])
_TRAINING_POINTS = grid(snrs((10, 20, 30)), _HOPS, _TYPES)
_BY_DETECTOR = snrs((10, 20, 30))
_WHERE_36 = Quantity(_gain_where_36_holds)

_CLAIMS = (
    Claim(
        "Above 15 dB the channel error hardly depends on the noise",
        "Test case 1, Fig. 3",
        near(
            "each hop's NMSE at 15 dB less that at 30 dB",
            _LS.but(snr_db=15),
            _LS.but(snr_db=30),
            _HOPS,
        ),
        works(_LS),
    ),
    Claim(
        "The LS error follows (14)",
        "(12) to (14)",
        *[
            follows(
                f"the {name}'s NMSE less (14), in one static subblock, from 0 to 30 dB",
                _STATIC.but(metric=metric),
                formula,
                grid(snrs((0, 15, 30)), _POWERS),
            )
            for name, metric, formula in (
                ("cascade", "nmse_db", subblock_cascade_error),
                ("second hop", "nmse_rd_db", subblock_rd_error),
            )
        ],
    ),
    Claim(
        "Four subblocks and order 2 are enough",
        "Test case 1, Fig. 3",
        Check(
            "each hop's NMSE less that of the best other setting, from 0 to 30 dB",
            Quantity(_over_best_tracking),
            grid(_RANGE, _HOPS),
            high=CLOSE_DB,
        ),
        works(_LS),
        open={
            "the settings that Fig. 3 compares": {
                "larger ones": {"smaller": False},
                "order 1 too": {"smaller": True},
            }
        },
    ),
    Claim(
        "Optimal training is significantly better than both random kinds",
        "Test case 1, Fig. 4",
        Check(
            "each hop's NMSE less theirs, from 10 to 30 dB",
            _OVER_RANDOM,
            _TRAINING_POINTS,
            high=TIE_DB,
        ),
        Check("the same", _OVER_RANDOM, _TRAINING_POINTS, high=-SIGNIFICANT_DB, somewhere=True),
        works(_LS),
        open=_PERIOD,
    ),
    Claim(
        "Type 2, being farther from the optimum, is worse than type 1",
        "Test case 1, Fig. 4",
        *beats(
            "each hop's NMSE with type 1 less that with type 2, from 10 to 30 dB",
            difference(_LS.but(training="random_phase"), _LS.but(training="random")),
            grid(snrs((10, 20, 30)), _HOPS),
        ),
        works(_LS),
        open=_PERIOD,
    ),
    Claim(
        "Polynomial smoothing beats linear interpolation",
        "Test case 1, Fig. 5",
        *beats(
            "each hop's NMSE less the baseline's, at Doppler spreads of 0.1 to 0.5",
            difference(_LS, _LINEAR),
            grid(_spreads(0.1, 0.2, 0.3, 0.4, 0.5), _HOPS),
        ),
        works(_LS),
    ),
    Claim(
        "At Doppler spreads of 0.1 to 0.3, subblocks beat the basis expansion",
        "Test case 1, Fig. 5",
        *beats(
            "each hop's NMSE less the baseline's", _OVER_BEM, grid(_spreads(0.1, 0.2, 0.3), _HOPS)
        ),
        works(_LS),
        open=_FUNCTIONS,
    ),
    Claim(
        "At higher spreads, the basis expansion is the more robust",
        "Test case 1, Fig. 5",
        Check(
            "each hop's NMSE less the baseline's, at 0.4 and 0.5",
            _OVER_BEM,
            grid(_spreads(0.4, 0.5), _HOPS),
            low=-TIE_DB,
        ),
        works(_BEM),
        open=_FUNCTIONS,
    ),
    Claim(
        "Feedback cancels the data wherever (36) holds",
        "(35) and (36)",
        Check(
            "the cascade's gain from one iteration, where it holds from 0 to 30 dB",
            _WHERE_36,
            _RANGE,
            low=0,
        ),
        Check("the same", _WHERE_36, _RANGE, low=SIGNIFICANT_DB, somewhere=True),
    ),
    Claim(
        "Three iterations of feedback improve the estimate significantly",
        "Test case 1, Fig. 6",
        *lowers(
            "each hop's gain, up to 30 dB",
            _FEEDBACK.but(iteration=3),
            _FEEDBACK.but(iteration=0),
            grid(_RANGE, _HOPS),
        ),
        open=_AXIS,
    ),
    Claim(
        "The error is steady after three iterations",
        "Test case 1, Fig. 6",
        near(
            "each hop's NMSE after three less that after five, up to 30 dB",
            _FEEDBACK.but(iteration=3),
            _FEEDBACK,
            grid(_RANGE, _HOPS),
            steady=True,
        ),
        works(_FEEDBACK),
        open=_AXIS,
    ),
    Claim(
        "The detector gains from subblocks, and eight are enough",
        "Test case 2, Fig. 7",
        Check(
            "SER with 8 over SER with 2, at its best from 10 to 30 dB",
            _by_subblocks(8, 2),
            _BY_DETECTOR,
            high=1,
            somewhere=True,
        ),
        Check(
            "SER with 8 over SER with 16, from 10 to 30 dB",
            _by_subblocks(8, 16),
            _BY_DETECTOR,
            high=CLOSE,
        ),
        works(_SER),
        open={
            "the detector's channel": {
                "estimated": {"probe": _SER},
                "after feedback": {"probe": _SER.but(receiver="decision_feedback")},
                "true": {"probe": _KNOWN},
            }
        },
    ),
    Claim(
        "The subblock detector beats the banded one",
        "Test case 2, Fig. 8",
        *beats(
            "SER over the banded one's, both zero forcing, at spreads of 0.1 to 0.3",
            ratio(_SER, _SER.but(detector="banded_zf", share=0.25)),
            _spreads(0.1, 0.2, 0.3),
        ),
        works(_SER),
        remarks=[
            Remark(
                "The paper chooses zero forcing. With MMSE on both, the banded one is no worse",
                Check(
                    "the same ratio",
                    ratio(_SER.but(detector="mmse"), _SER.but(detector="banded")),
                    _spreads(0.1, 0.2, 0.3),
                    low=0.98,
                ),
            )
        ],
    ),
    Claim(
        "Feedback lowers the SER considerably",
        "Test case 2, Fig. 9",
        *lowers(
            "SER after three iterations over SER before, up to 30 dB",
            _FEEDBACK.but(metric="ser", iteration=3),
            _FEEDBACK.but(metric="ser", iteration=0),
            _RANGE,
        ),
        open=_AXIS,
    ),
)

_COSTS = (
    Complexity(
        "the subblock detector, P = 8",
        "(log₂N + 3)·P·N",
        lambda link: (math.log2(link.subcarriers) + 3) * 8 * link.subcarriers,
        _KNOWN,
        values("subcarriers", (512, 4096), "N = {}"),
    ),
    Complexity(
        "the same, against P",
        "(log₂N + 3)·P·N",
        lambda link: (math.log2(link.subcarriers) + 3) * link.subblocks * link.subcarriers,
        _KNOWN,
        {f"P = {count}": {"detector_subblocks": count, "subblocks": count} for count in (2, 16)},
    ),
)

PAPER = Paper(
    "zhang2012",
    "Zhang, Leung, Gao, Gao, Pan and Dai, Doubly selective channel estimation for OFDM modulated "
    "amplify-and-forward relay networks using superimposed training, EURASIP J. Wirel. Commun. "
    "Netw. 2012:249, doi:10.1186/1687-1499-2012-249",
    192,
    2000,
    _FIGURES,
    _CLAIMS,
    _COSTS,
)
