"""The figures, claims and operation counts of neves2012."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from unfolded.papers.checks import (
    CLOSE_DB,
    SIGNIFICANT_DB,
    STEADY_DB,
    TIE_DB,
    Check,
    Quantity,
    Where,
    about,
    beats,
    difference,
    grid,
    near,
    snrs,
    values,
    works,
)
from unfolded.papers.claims import Claim, Paper, Remark
from unfolded.papers.complexity import Complexity
from unfolded.papers.figures import Axis, Figure, Plot, Series, predict, snr_axis
from unfolded.papers.pilot_amplitude import (
    amplitude_on_tone,
    error_model_gap,
    siso_error,
    siso_errors,
)
from unfolded.papers.theory import largest_spread_tap, mean_total_noise, printed_total_noise
from unfolded.runs.lab import Lab, Probe

_SNR = snr_axis(range(0, 19, 3), "Eb/N0 (dB)")
_TO_THE_FLOOR = snr_axis((0, 6, 12, 18, 24, 30, 40), "Eb/N0 (dB)")
_PROFILES = {"A": "itu_ped_a", "B": "itu_ped_b"}
_MODELS = {f"pedestrian {model}": {"profile": name} for model, name in _PROFILES.items()}
_DATA = Probe("sfbc_relay", "pilot_data", "nmse_db", snr_db=6)
_PILOTS = _DATA.but(iteration=0)
_DIRECT = _PILOTS.but(metric="nmse_sd_db")
_PERFECT = _DATA.but(receiver="genie", estimator="pilot_data")
_KINDS = {"relay link with data": _DATA, "relay link": _PILOTS, "direct link": _DIRECT}


def _constant_pilots(number: int, model: str) -> Figure:
    plots, amplitudes = [], (0.7, 0.8, 0.9, 1.0)
    for label, normalise in (("NMSE (dB)", True), ("MSE (dB)", False)):
        probe = _DATA.but(profile=_PROFILES[model], normalise=normalise)
        series = [Series(f"amplitude {x}", probe.but(amplitude=x), siso_error) for x in amplitudes]
        plots.append(Plot(_SNR, series, y_label=label))
    return Figure(number, f"One antenna with constant pilots below 1, pedestrian {model}.", *plots)


def _scenario(number: int, scenario: int, model: str) -> Figure:
    where: dict[str, Any] = {"scenario": scenario, "profile": _PROFILES[model]}
    series = [
        Series(f"{name}, spacing {n}", probe.but(pilot_spacing=n, **where), look=(colour, kind))
        for kind, (name, probe) in enumerate(_KINDS.items())
        for colour, n in enumerate((4, 8, 16))
    ]
    if scenario == 1:
        label = "relay link with true data, spacing 4"
        series.append(Series(label, _PERFECT.but(**where), look=(6, 3)))
    axis = _TO_THE_FLOOR if (scenario, model) == (1, "B") else snr_axis(range(0, 19, 6), _SNR.label)
    return Figure(number, f"Scenario {scenario}, pedestrian {model}.", Plot(axis, series))


_TONES = Axis("Subcarrier", range(0, 1024, 4), "tone")
_RELAY_NOISE = Axis(
    "Noise variance at the relay (dB)",
    range(-30, 1, 5),
    lambda db: {"snr_db": -db - 10 * math.log10(2)},
)
_AMPLITUDES = [
    Series(f"{name}, {snr} dB", _DATA.but(**model, snr_db=snr), amplitude_on_tone)
    for snr in (2, 20)
    for name, model in _MODELS.items()
]
_FLUCTUATING = [
    Series(f"{name}, {kind}", _DATA.but(**model, fluctuate=moves), siso_error)
    for name, model in _MODELS.items()
    for kind, moves in (("unit pilots", False), ("fluctuating", True))
]
_LEFT_OUT = [
    Series(name, _DATA.but(**model), lambda _, at: predict(largest_spread_tap, at))
    for name, model in _MODELS.items()
]

_FIGURES = (
    Figure(
        5, "The relay's pilot amplitude αΓ in one draw.", Plot(_TONES, _AMPLITUDES, y_label="αΓ")
    ),
    Figure(6, "One antenna with pilots whose amplitude fluctuates.", Plot(_SNR, _FLUCTUATING)),
    _constant_pilots(7, "A"),
    _constant_pilots(8, "B"),
    Figure(
        9,
        "The largest entry of the equivalent channel's correlation matrix that the simple filter "
        "leaves out, in closed form. Off the diagonal that matrix is exactly zero; what αΓ does is "
        "to spread each tap's power along it.",
        Plot(_RELAY_NOISE, _LEFT_OUT, y_label="Largest entry left out (dB)"),
    ),
    *(
        _scenario(8 + 2 * scenario + (model == "B"), scenario, model)
        for scenario in (1, 2, 3)
        for model in "AB"
    ),
)

_RANGE = snrs(range(0, 19, 6))
_SPACINGS = values("pilot_spacing", (4, 8, 16), "spacing {}")
_SPARSE_IN_3 = {f"spacing {n}": {"pilot_spacing": n, "scenario": 3} for n in (8, 16)}
_RELAY = {"the relay's channel knowledge": {"estimated": {}, "perfect": {"relay_csi": "perfect"}}}
_DECISIONS = {
    "the phases that decide": {"both phases": {}, "relay link alone": {"decisions": "relay"}}
}
# The text reads its gaps to the true data at no stated Eb/N0. It calls them a bound, so ours is
# the Eb/N0 at which they are largest.
_GAP_SNR = {"the Eb/N0": snrs((0, 1, 2, 6))}
_GAIN = difference(_PILOTS, _DATA)
_SELECTIVE = _DATA.but(profile="itu_ped_b")
_SAMPLE_RATES = {f"{rate} MHz": {"sample_rate_hz": rate * 1e6} for rate in (10, 5, 20)}


def _over_pilots_at(divisor: int) -> Quantity:
    """Subtract the NMSE of pilots that are `divisor` times denser from the NMSE with data."""

    def replicates(lab: Lab, where: Where) -> np.ndarray:
        denser = _PILOTS.under(where).but(pilot_spacing=where["pilot_spacing"] // divisor)
        return lab.sample(_DATA.under(where)) - lab.sample(denser)

    return Quantity(replicates)


def _siso_loss(normalise: bool = True, **impairment: Any) -> Quantity:
    def replicates(lab: Lab, where: Where) -> np.ndarray:
        ideal = _DATA.under(where).but(normalise=normalise)
        impaired = siso_errors(lab, ideal.but(**impairment)).replicates()
        return 10 * np.log10(impaired / siso_errors(lab, ideal).replicates())

    return Quantity(replicates)


_FLUCTUATION = _siso_loss(fluctuate=True)
_SISO_WORKS = replace(
    works(_DATA),
    quantity=Quantity(lambda lab, _: 10 * np.log10(siso_errors(lab, _DATA).replicates())),
)


def _closed_form(formula: Any, less: Any = lambda *_: 1.0) -> Quantity:
    def replicates(_: Lab, where: Where) -> np.ndarray:
        first, second = (predict(each, _DATA.under(where)).value for each in (formula, less))
        return np.array([first - second])

    return Quantity(replicates)


def _model_gap(noise_factor: float) -> Check:
    gap = Quantity(lambda lab, where: error_model_gap(lab, _DATA.under(where), noise_factor))
    what = "its error less (19), on the direct link from 6 to 18 dB"
    return Check(what, gap, snrs((6, 12, 18)), -CLOSE_DB, CLOSE_DB)


def _fall(probe: Probe) -> Quantity:
    return difference(*(probe.but(pilot_spacing=16, snr_db=snr) for snr in (30, 40)))


def _quoted_gain(gain: float, spacing: int, snr_db: float) -> Claim:
    where = {"": {"pilot_spacing": spacing, "snr_db": snr_db}}
    return Claim(
        f"At {snr_db} dB and a pilot spacing of {spacing}, the data iteration gains {gain} dB",
        "Section 4.2, Fig. 10",
        about("the gain on pedestrian A", _GAIN, where, gain),
        open=_RELAY | _DECISIONS,
    )


def _quoted_gap(gap: float, model: str, figure: int) -> Claim:
    data, perfect = (probe.but(profile=_PROFILES[model]) for probe in (_DATA, _PERFECT))
    return Claim(
        f"On pedestrian {model}, the true data would gain {gap} dB more",
        f"Section 4.2, Fig. {figure}",
        about("the gap at a spacing of 4", difference(data, perfect), {"": {}}, gap),
        works(data),
        open=_GAP_SNR | _RELAY | _DECISIONS,
    )


_CLAIMS = (
    Claim(
        "Fluctuating pilots cost nothing on pedestrian A",
        "Section 3.2, Fig. 6",
        Check("the loss, from 0 to 18 dB", _FLUCTUATION, _RANGE, high=TIE_DB),
        _SISO_WORKS,
        remarks=[
            Remark(
                "The fluctuation is alike on both profiles, and A loses what B does",
                about("the loss on A, at 0 and 2 dB", _FLUCTUATION, snrs((0, 2)), 0.2),
            )
        ],
    ),
    Claim(
        "On pedestrian B they cost 0.2 dB at low Eb/N0",
        "Section 3.2, Fig. 6",
        about(
            "the loss at 0 and 2 dB",
            _FLUCTUATION,
            grid(snrs((0, 2)), {"pedestrian B": _MODELS["pedestrian B"]}),
            0.2,
        ),
    ),
    Claim(
        "Constant pilots below 1 leave the unnormalised error as it is",
        "Section 3.2, Figs. 7 and 8",
        Check(
            "MSE with an amplitude of 0.7 less that with 1, from 0 to 18 dB",
            _siso_loss(amplitude=0.7, normalise=False),
            grid(_RANGE, _MODELS),
            -STEADY_DB,
            STEADY_DB,
        ),
    ),
    Claim(
        "At low noise, the entries that the simple filter leaves out are near −40 dB",
        "Section 3.2, Fig. 9",
        Check(
            "the largest, from 12 dB on",
            _closed_form(largest_spread_tap),
            grid(snrs((12, 18, 24)), _MODELS),
            high=-39,
        ),
    ),
    Claim(
        "So the full filter (14) is not needed",
        "Section 3.2",
        near(
            "NMSE with (9) less NMSE with (14), from 0 to 18 dB",
            _PILOTS,
            _DATA.but(receiver="td_mmse", filter="full"),
            grid(_RANGE, _MODELS),
            steady=True,
        ),
        works(_PILOTS),
    ),
    Claim(
        "The mean noise (15) can stand for the conditioned noise (6)",
        "Section 3.2, (6) and (15)",
        Check(
            "(15) less the mean of (6), from 0 to 18 dB",
            _closed_form(printed_total_noise, mean_total_noise),
            _RANGE,
            -CLOSE_DB,
            CLOSE_DB,
        ),
        near(
            "SER with (15) over SER with (6), from 0 to 9 dB",
            _DATA.but(metric="ser"),
            _DATA.but(metric="ser", noise="conditioned"),
            snrs((0, 6, 9)),
        ),
        works(_DATA.but(metric="ser")),
    ),
    Claim(
        "The error of the data-aided LS estimate follows (19)",
        "Section 3.3 and the appendix",
        _model_gap(1),
        remarks=[
            Remark("(19) drops the √2 of (17): with its noise doubled, it fits", _model_gap(2))
        ],
    ),
    Claim(
        "From pilots alone, the relay link's estimate has a penalty over the direct link's",
        "Section 4.2, Fig. 10",
        Check(
            "its NMSE less the direct link's, from 0 to 18 dB",
            difference(_PILOTS, _DIRECT),
            grid(_RANGE, _SPACINGS),
            low=STEADY_DB,
            somewhere=True,
        ),
        works(_PILOTS),
    ),
    Claim(
        "With data it is better than the direct link's, at every spacing",
        "Section 4.2, Fig. 10",
        *beats(
            "its NMSE less the direct link's, from 0 to 18 dB",
            difference(_DATA, _DIRECT),
            grid(_RANGE, _SPACINGS),
        ),
        open=_RELAY,
    ),
    _quoted_gain(3, 4, 6),
    _quoted_gain(5, 16, 6),
    _quoted_gain(2, 4, 0),
    Claim(
        "With data, half the pilots always do better than pilots alone",
        "Section 4.2, Fig. 10",
        *beats(
            "NMSE less that of pilots at half the spacing, from 0 to 18 dB",
            _over_pilots_at(2),
            grid(_RANGE, values("pilot_spacing", (8, 16), "spacing {}")),
        ),
        open=_RELAY,
    ),
    _quoted_gap(0.77, "A", 10),
    _quoted_gap(0.4, "B", 11),
    Claim(
        "At a spacing of 16 the error has a floor on pedestrian B, but not on A",
        "Section 4.2, Fig. 11",
        Check("the fall in NMSE from 30 to 40 dB, on B", _fall(_SELECTIVE), high=7),
        Check("on A", _fall(_DATA), low=7),
        open={"the sample rate": _SAMPLE_RATES},
    ),
    Claim(
        "In scenario 2, pilots alone do as well on the relay link as on the direct one",
        "Section 4.2, Figs. 12 and 13",
        near(
            "their NMSE less the direct link's, from 0 to 18 dB",
            _PILOTS.but(scenario=2),
            _DIRECT.but(scenario=2),
            grid(_RANGE, _MODELS, _SPACINGS),
        ),
        works(_PILOTS.but(scenario=2)),
    ),
    Claim(
        "In scenario 2, a quarter of the pilots is enough with data",
        "Section 4.2, Figs. 12 and 13",
        Check(
            "NMSE with data at a spacing of 16 less NMSE without at 4, from 0 to 18 dB",
            _over_pilots_at(4),
            grid(_RANGE, _MODELS, {"spacing 16": {"scenario": 2, "pilot_spacing": 16}}),
            high=CLOSE_DB,
        ),
        works(_DATA.but(scenario=2)),
        open=_RELAY,
        remarks=[
            Remark(
                "The text has the two about equal; on pedestrian A, ours with data is better",
                Check("the same difference", _over_pilots_at(4), _RANGE, high=-CLOSE_DB),
                {"scenario": 2, "pilot_spacing": 16},
            )
        ],
    ),
    Claim(
        "In scenario 3, the relay link beats the direct one, and data can improve it further",
        "Section 4.2, Figs. 14 and 15",
        Check(
            "NMSE from pilots less the direct link's, from 0 to 18 dB",
            difference(_PILOTS.but(scenario=3), _DIRECT.but(scenario=3)),
            grid(_RANGE, _MODELS, _SPACINGS),
            high=-SIGNIFICANT_DB,
        ),
        *(
            Check(
                f"the data's gain on {name}",
                difference(_PILOTS.but(scenario=3, **model), _DATA.but(scenario=3, **model)),
                grid(_RANGE, _SPACINGS),
                low=SIGNIFICANT_DB,
                somewhere=True,
            )
            for name, model in _MODELS.items()
        ),
    ),
    Claim(
        "In scenario 3, with data, half the pilots come close to pilots alone",
        "Section 4.2, Figs. 14 and 15",
        Check(
            "NMSE less that of pilots at half the spacing, from 0 to 18 dB",
            _over_pilots_at(2),
            grid(_RANGE, _MODELS, _SPARSE_IN_3),
            high=CLOSE_DB,
        ),
        works(_DATA.but(scenario=3)),
        open=_RELAY,
    ),
)


def _pilot_count(link: Any) -> float:
    return len(link.delays) + link.subcarriers * math.log2(link.subcarriers) / 2


_SIZES = values("subcarriers", (1024, 8192), "K = {}")
_COSTS = (
    Complexity(
        "pilots alone (Section 3.4)",
        "L + K·log₂K / 2 multiplications",
        _pilot_count,
        _DATA.but(iterations=0),
        _SIZES,
    ),
    Complexity(
        "with the data iteration",
        "the same, and 5J + log₂J",
        lambda link: _pilot_count(link) + 5 * link.symbol_count + math.log2(link.symbol_count),
        _DATA,
        _SIZES,
    ),
)

PAPER = Paper(
    "neves2012",
    "D. Neves, C. Ribeiro, A. Silva and A. Gameiro, An iterative pilot-data-aided estimator for "
    "SFBC relay-assisted OFDM-based systems, EURASIP J. Adv. Signal Process. 2012:74, "
    "doi:10.1186/1687-6180-2012-74",
    128,
    1500,
    _FIGURES,
    _CLAIMS,
    _COSTS,
)
