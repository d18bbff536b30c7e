"""The figures and claims of neves2012."""

from typing import Any

from unfolded.papers.claims import Claim, Paper, Quantity, difference, largest, subtract
from unfolded.papers.figures import Axis, Figure, Plot, Series, snr_axis, theory
from unfolded.papers.lab import Probe
from unfolded.papers.pilot_amplitude import (
    amplitude_on_tone,
    error_model_gap,
    off_diagonal_db,
    siso_error,
)
from unfolded.papers.theory import td_mmse_error

_SNR = snr_axis(range(0, 19, 3), "Eb/N0 (dB)")
_PROFILES = {"A": "itu_ped_a", "B": "itu_ped_b"}
_DATA = Probe("sfbc_relay", "pilot_data", "nmse_db", snr_db=6)
_PILOTS = _DATA.but(iteration=0)
_DIRECT = _PILOTS.but(metric="nmse_sd_db")
_PERFECT = _DATA.but(receiver="genie", estimator="pilot_data")


def _constant_pilots(number: int, model: str) -> Figure:
    plots = [
        Plot(
            _SNR,
            [
                Series(f"amplitude {amplitude}", probe.but(amplitude=amplitude), siso_error)
                for amplitude in (0.7, 0.8, 0.9, 1.0)
            ],
            y_label=label,
        )
        for label, normalise in (("NMSE (dB)", True), ("MSE (dB)", False))
        for probe in [_DATA.but(profile=_PROFILES[model], normalise=normalise)]
    ]
    return Figure(number, f"One antenna with constant pilots below 1, pedestrian {model}.", plots)


def _scenario(number: int, scenario: int, model: str) -> Figure:
    def plot(spacing: int) -> Plot:
        where: dict[str, Any] = {
            "scenario": scenario,
            "profile": _PROFILES[model],
            "pilot_spacing": spacing,
        }
        series = [
            Series("direct link, pilots", _DIRECT.but(**where)),
            theory("error of (9)", _DIRECT.but(**where), td_mmse_error),
            Series("relay link, pilots", _PILOTS.but(**where)),
            Series("relay link, pilots and data", _DATA.but(**where)),
        ]
        series += [Series("relay link, perfect data", _PERFECT.but(**where))] * (scenario == 1)
        return Plot(_SNR, series, f"Pilot spacing {spacing}", "NMSE (dB)")

    caption = f"Scenario {scenario}, pedestrian {model}."
    return Figure(number, caption, [plot(spacing) for spacing in (4, 8, 16)])


_FIGURES = (
    Figure(
        5,
        "The relay's pilot amplitude αΓ in one draw.",
        [
            Plot(
                Axis("Subcarrier", range(0, 1024, 4), "tone"),
                [
                    Series(
                        f"pedestrian {model}, {snr} dB",
                        _DATA.but(profile=name, snr_db=snr),
                        amplitude_on_tone,
                    )
                    for snr in (2, 20)
                    for model, name in _PROFILES.items()
                ],
                y_label="αΓ",
            )
        ],
    ),
    Figure(
        6,
        "One antenna with pilots whose amplitude fluctuates.",
        [
            Plot(
                _SNR,
                [
                    Series(
                        f"pedestrian {model}, {kind}",
                        _DATA.but(profile=name, fluctuate=moves),
                        siso_error,
                    )
                    for model, name in _PROFILES.items()
                    for kind, moves in (("unit pilots", False), ("fluctuating", True))
                ],
            )
        ],
    ),
    _constant_pilots(7, "A"),
    _constant_pilots(8, "B"),
    Figure(
        9,
        "The largest off-diagonal correlation between taps of the equivalent channel. It is zero "
        "in theory, so this level falls with the number of blocks.",
        [
            Plot(
                _SNR,
                [
                    Series(f"pedestrian {m}", _DATA.but(profile=p), off_diagonal_db)
                    for m, p in _PROFILES.items()
                ],
                y_label="Correlation (dB)",
            )
        ],
    ),
    *(
        _scenario(8 + 2 * scenario + (model == "B"), scenario, model)
        for scenario in (1, 2, 3)
        for model in "AB"
    ),
)


def _gain(**where: Any) -> Quantity:
    return difference(_PILOTS.but(**where), _DATA.but(**where))


def _siso_gap(first: Probe, second: Probe) -> Quantity:
    return lambda lab: subtract(siso_error(lab, first), siso_error(lab, second))


_RELAY_ERROR = (
    "The relay equalises with its own channel estimates. Their error reaches the forwarded data "
    "and does not average out. link.relay_csi=perfect removes it."
)
_SELECTIVE = _DATA.but(profile="itu_ped_b", snr_db=0)
_FLOOR = _DATA.but(profile="itu_ped_b", pilot_spacing=16)

_CLAIMS = (
    Claim(
        "The data iteration gains 3 dB at a pilot spacing of 4",
        "gain in dB at 6 dB, pedestrian A",
        _gain(),
        low=2.5,
        high=3.5,
        note=_RELAY_ERROR,
    ),
    Claim(
        "It gains 5 dB at a pilot spacing of 16",
        "gain in dB at 6 dB, pedestrian A",
        _gain(pilot_spacing=16),
        low=4.5,
        high=5.5,
        note=_RELAY_ERROR,
    ),
    Claim(
        "It still gains 2 dB at an Eb/N0 of 0 dB",
        "gain in dB at a spacing of 4, pedestrian A",
        _gain(snr_db=0),
        low=1.5,
        high=2.5,
        note=_RELAY_ERROR,
    ),
    Claim(
        "With the data iteration, half the pilots do better than the pilots alone",
        "NMSE less that of pilots at half the spacing, the worse of 8 and 16, at 6 dB",
        largest(
            difference(_DATA.but(pilot_spacing=n), _PILOTS.but(pilot_spacing=n // 2))
            for n in (8, 16)
        ),
        high=0,
        note=_RELAY_ERROR,
    ),
    Claim(
        "The data iteration brings the relay link below the direct link's error",
        "its NMSE less the direct link's, the worst of three spacings, at 6 dB",
        largest(
            difference(_DATA.but(pilot_spacing=n), _DIRECT.but(pilot_spacing=n)) for n in (4, 8, 16)
        ),
        high=0,
    ),
    Claim(
        "Perfect decisions would gain no more than 0.77 dB",
        "NMSE with decisions less NMSE with the true data, at 6 dB",
        difference(_DATA, _PERFECT),
        high=0.77,
    ),
    Claim(
        "In scenario 2, a spacing of 16 with data matches a spacing of 4 without",
        "the first NMSE less the second, at 6 dB",
        difference(_DATA.but(scenario=2, pilot_spacing=16), _PILOTS.but(scenario=2)),
        low=-1,
        high=1,
        note="It does better than the paper says.",
    ),
    Claim(
        "On pedestrian B at a spacing of 16 the error has a floor",
        "the fall in NMSE from 30 to 40 dB",
        difference(_FLOOR.but(snr_db=30), _FLOOR.but(snr_db=40)),
        high=7,
    ),
    Claim(
        "Fluctuating pilots cost only about 0.2 dB",
        "the loss in dB at 0 dB, pedestrian B",
        _siso_gap(_SELECTIVE.but(fluctuate=True), _SELECTIVE),
        high=0.5,
    ),
    Claim(
        "The simple filter (9) is as good as the full filter (14)",
        "NMSE with (9) less NMSE with (14), at 0 dB, pedestrian B",
        difference(_SELECTIVE.but(iteration=0), _SELECTIVE.but(receiver="td_mmse", filter="full")),
        high=0.5,
    ),
    Claim(
        "The error of the data-aided LS estimate follows (19)",
        "measured error less (19) in dB, on the direct link at 12 dB",
        lambda lab: error_model_gap(lab, _DATA.but(snr_db=12)),
        low=-0.5,
        high=0.5,
        note="(19) drops the √2 of (17), which doubles the noise.",
    ),
)

PAPER = Paper(
    "neves2012",
    "D. Neves, C. Ribeiro, A. Silva and A. Gameiro, An iterative pilot-data-aided estimator for "
    "SFBC relay-assisted OFDM-based systems, EURASIP J. Adv. Signal Process. 2012:74, "
    "doi:10.1186/1687-6180-2012-74",
    256,
    3000,
    _FIGURES,
    _CLAIMS,
)
