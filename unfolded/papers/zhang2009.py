"""The figures, claims and operation counts of zhang2009."""

from functools import partial
from typing import Any

import numpy as np

from unfolded.links.ofdma_uplink import OfdmaUplink
from unfolded.papers.checks import (
    CLOSE_DB,
    SIGNIFICANT_DB,
    Check,
    Choices,
    Quantity,
    Where,
    difference,
    excess,
    follows,
    grid,
    lowers,
    near,
    snrs,
    values,
    works,
)
from unfolded.papers.claims import Claim, Paper, Remark
from unfolded.papers.complexity import Complexity
from unfolded.papers.figures import Axis, Figure, Plot, Series, iteration_axis, snr_axis, theory
from unfolded.papers.theory import weighted_average_error
from unfolded.receivers.weighted_average import BasisOptions
from unfolded.runs.lab import Lab, Probe


def _frame(symbols: int) -> dict[str, Any]:
    return {"symbols": symbols, "overlap": symbols // 16}


_SNR = snr_axis(range(0, 31, 6))
# The paper's own metric (37).
_AVERAGE = Probe("ofdma_uplink", "weighted_average", "nmse_by_symbol_db", snr_db=24)
_PLAIN = _AVERAGE.but(receiver="time_average")
_MULTIPLEXED = _AVERAGE.but(receiver="fdm_pilots", training="multiplexed")
_ITERATIVE = _AVERAGE.but(receiver="st_cancellation", metric="ser")
_CONVENTIONAL = _ITERATIVE.but(iteration=0)
_SETTINGS = {
    f"Ep = {power}, NL = {4 * taps}": {"pilot_power": power, "taps": taps}
    for power in (0.01, 0.04)
    for taps in (10, 5)
}
_DETECTORS = [
    Series("conventional detector", _CONVENTIONAL),
    Series("iterative detector", _ITERATIVE),
    Series("true channel", _ITERATIVE.but(receiver="perfect_csi")),
]


def _with_theory(label: str, probe: Probe) -> list[Series]:
    return [Series(label, probe), theory("its closed form", probe, weighted_average_error)]


def _load(taps: int) -> dict[str, Any]:
    return {"taps": taps, "cyclic_prefix": max(15, taps), "iterations": 6}


def _against_frame_length(doppler: int) -> Plot:
    axis = Axis("Symbols in a frame", (32, 64, 128, 256, 512), _frame, log=True)
    weighted, plain = (probe.but(snr_db=20, doppler_hz=doppler) for probe in (_AVERAGE, _PLAIN))
    series = [*_with_theory("weighted average", weighted), Series("plain average", plain)]
    return Plot(axis, series, f"{doppler} Hz")


def _against_iteration(power: float) -> Plot:
    probe = _ITERATIVE.but(pilot_power=power)
    series = [Series(f"τ = {4 * n / 512:.2f}", probe.but(**_load(n))) for n in (5, 10, 20, 30)]
    return Plot(iteration_axis(6), series, f"Ep = {power}")


_PILOT_POWER = Axis("Pilot power Ep", (0.01, 0.04, 0.1, 0.3, 1, 3), "pilot_power", log=True)
_BY_SETTING = [s for name, at in _SETTINGS.items() for s in _with_theory(name, _AVERAGE.but(**at))]
_BY_TRAINING = [
    Series("superimposed, Ep = 0.01", _AVERAGE),
    Series("superimposed, Ep = 0.02", _AVERAGE.but(pilot_power=0.02)),
    Series("pilot tones in the user's subband", _MULTIPLEXED),
    Series("pilot tones over the whole band", _MULTIPLEXED.but(multiplexed_span="band")),
]

_FIGURES = (
    Figure(
        3,
        "Channel error (37) for several pilot powers and numbers of unknowns NL, with (31).",
        Plot(_SNR, _BY_SETTING),
    ),
    Figure(
        4,
        "Channel error against the frame length at 20 dB, at the least basis order that covers the "
        "Doppler. The closed form (31) is our addition: it leaves out the basis's own error.",
        *map(_against_frame_length, (0, 100, 300)),
    ),
    Figure(
        5,
        "Error over the whole band, with superimposed pilots and with 16 pilot tones a user.",
        Plot(_SNR, _BY_TRAINING),
    ),
    Figure(
        6,
        "Symbol errors. The second panel is ours: it shows where the iterative detector works.",
        Plot(
            _SNR, [*_DETECTORS, Series("pilot tones", _MULTIPLEXED.but(metric="ser"))], "Ep = 0.01"
        ),
        Plot(_PILOT_POWER, _DETECTORS, "24 dB"),
    ),
    Figure(
        7,
        "The iterative detector at 24 dB, for several shares τ = NL/B of rebuilt samples. The "
        "second panel is ours.",
        *map(_against_iteration, (0.01, 1)),
    ),
)

_RANGE = snrs((6, 18, 30))
_OVERLAP = {"the frames' overlap": values("overlap", (16, 64), "{} symbols")}
_NORMALISATION: dict[str, Choices] = {
    "the normalisation in (37)": {"by symbol": {}, "by the total": {"metric": "nmse_db"}}
}
_TOTAL = _AVERAGE.but(metric="nmse_db")
_AT_20 = _AVERAGE.but(snr_db=20)
_LENGTHS = {f"{symbols} symbols": _frame(symbols) for symbols in (32, 64, 128, 256, 512)}
_MOVING = values("doppler_hz", (100, 300), "{} Hz")
_STRONG_PILOTS = Remark("It does at a pilot power of Ep = 1", changes={"pilot_power": 1.0})
_DETECTION = snrs((18, 24, 30))


def _over_pilot_tones(power: float) -> Quantity:
    def replicates(lab: Lab, where: Where) -> np.ndarray:
        ours = _AVERAGE.but(pilot_power=power, snr_db=where["snr_db"])
        return lab.sample(ours) - lab.sample(_MULTIPLEXED.under(where))

    return Quantity(replicates)


def _basis_alone(probe: Probe, order: int) -> Check:
    """Check the same estimator on a channel that its basis represents exactly."""
    still = probe.but(doppler_hz=0, basis_order=order)
    what = "NMSE less (31) without Doppler, at the same order"
    return follows(what, still, partial(weighted_average_error, order=order), _SETTINGS)


def _excess_from_order_10(lab: Lab, where: Where) -> np.ndarray:
    """The error above (31) in dB, at order 10 or the least that covers the Doppler, if higher."""
    probe = _AT_20.under(where)
    link = probe.build_link()
    assert isinstance(link, OfdmaUplink)
    order = max(10, BasisOptions().order(link))
    formula = partial(weighted_average_error, order=order)
    return excess(probe.but(basis_order=order), formula).replicates(lab, {})


def _over_weak_pilots(lab: Lab, where: Where) -> np.ndarray:
    return np.log(lab.sample(_ITERATIVE.under(where)) / lab.sample(_ITERATIVE))


_CLAIMS = (
    Claim(
        "Above 5 dB the error hardly depends on the noise",
        "Section 6.1, Fig. 3",
        Check(
            "NMSE at 6 dB less NMSE at 30 dB, where (29) itself has 1",
            difference(_AVERAGE.but(snr_db=6), _AVERAGE.but(snr_db=30)),
            _SETTINGS,
            high=1.5,
        ),
        works(_AVERAGE),
    ),
    Claim(
        "The error follows (31), over the pilot power and the number of unknowns",
        "Section 6.1, Fig. 3",
        follows(
            "NMSE less (31), from 6 to 30 dB",
            _AVERAGE,
            weighted_average_error,
            grid(_RANGE, _SETTINGS),
        ),
        open=_OVERLAP | _NORMALISATION,
        remarks=[
            Remark(
                "(31) leaves out what the Fourier basis cannot represent", _basis_alone(_TOTAL, 10)
            )
        ],
    ),
    Claim(
        "On a static channel it equals plain averaging, and longer frames lower the error",
        "Section 6.1, Fig. 4",
        near(
            "NMSE less that of plain averaging",
            _AT_20.but(doppler_hz=0),
            _PLAIN.but(snr_db=20, doppler_hz=0),
            _LENGTHS,
        ),
        Check(
            "NMSE with 32 symbols less NMSE with 512",
            difference(*(_AT_20.but(doppler_hz=0, **_frame(n)) for n in (32, 512))),
            low=SIGNIFICANT_DB,
        ),
    ),
    Claim(
        "With Doppler it beats plain averaging",
        "Section 6.1, Fig. 4",
        *lowers(
            "its gain at 100 and 300 Hz, with 128 to 512 symbols",
            _AT_20,
            _PLAIN.but(snr_db=20),
            grid(dict(list(_LENGTHS.items())[2:]), _MOVING),
        ),
    ),
    Claim(
        "With Doppler, longer frames approach a fixed error",
        "Sections 4 and 6.1, Fig. 4",
        Check(
            "NMSE with 256 symbols less NMSE with 512, where a static channel gains 3 dB",
            difference(*(_AT_20.but(**_frame(n)) for n in (256, 512))),
            _MOVING,
            high=1.5,
        ),
        works(_AT_20),
        remarks=[
            Remark(
                "The text gives Fig. 4 no basis order, and does not hold it against (31). At the "
                "order 10 of Fig. 3, or more where the Doppler needs it, the error follows (31)",
                Check(
                    "NMSE less (31), at 20 dB, with 32 to 512 symbols",
                    Quantity(_excess_from_order_10),
                    grid(_LENGTHS, _MOVING),
                    -CLOSE_DB,
                    CLOSE_DB,
                ),
            )
        ],
    ),
    Claim(
        "With Ep = 0.02 it beats 16 pilot tones a user, over the whole band",
        "Section 6.1, Fig. 5",
        Check(
            "its NMSE less the baseline's, from 6 to 30 dB", _over_pilot_tones(0.02), _RANGE, high=0
        ),
        works(_AVERAGE),
        open={
            "the baseline's pilot positions": {
                "in the user's subband": {},
                "over the whole band": {"multiplexed_span": "band"},
            }
        },
        remarks=[
            Remark(
                "Against pilots in the user's subband, a tenth of the power also wins",
                Check("the same at Ep = 0.002", _over_pilot_tones(0.002), snrs((6, 18)), high=0),
            )
        ],
    ),
    Claim(
        "The iterative detector gains considerably",
        "Section 6.2, Fig. 6",
        *lowers(
            "SER after three iterations over SER before, from 18 to 30 dB",
            _ITERATIVE,
            _CONVENTIONAL,
            _DETECTION,
        ),
        open=_OVERLAP,
        remarks=[_STRONG_PILOTS],
    ),
    Claim(
        "From 15 to 25 dB, its SER is indistinguishable from that with pilot tones",
        "Section 6.2, Fig. 6",
        near(
            "the first SER over the second",
            _ITERATIVE,
            _MULTIPLEXED.but(metric="ser"),
            snrs((15, 20, 25)),
        ),
        works(_ITERATIVE),
        open=_OVERLAP,
    ),
    Claim(
        "With τ up to 10 %, the first three iterations improve the SER significantly",
        "Section 6.2, Fig. 7",
        *lowers(
            "SER after them over SER before, at 24 dB",
            _ITERATIVE.but(iteration=3),
            _CONVENTIONAL,
            {f"τ = {4 * taps / 512:.2f}": _load(taps) for taps in (5, 10)},
        ),
        open=_OVERLAP,
        remarks=[_STRONG_PILOTS],
    ),
    Claim(
        "With the iterative detector, a large pilot power does not cost SER",
        "Section 5",
        Check(
            "SER at Ep = 0.1 to 1 over SER at Ep = 0.01, at 24 dB",
            Quantity(_over_weak_pilots, is_factor=True),
            values("pilot_power", (0.1, 0.3, 1), "Ep = {}"),
            high=1,
        ),
        works(_ITERATIVE),
    ),
)

_COSTS = (
    Complexity(
        "the weighted average (Section 6.3)",
        "Q + I + 1 multiplications",
        lambda link: BasisOptions().order(link) + link.symbols + 1,
        _AVERAGE,
        {f"I = {symbols}": _frame(symbols) for symbols in (64, 512)},
    ),
)

PAPER = Paper(
    "zhang2009",
    "H. Zhang, X. Dai, D. Li and S. Ye, Linearly time-varying channel estimation and symbol "
    "detection for OFDMA uplink using superimposed training, 2009",
    8,
    60,
    _FIGURES,
    _CLAIMS,
    _COSTS,
)
