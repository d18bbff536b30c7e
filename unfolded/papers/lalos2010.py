"""The figures, claims and operation counts of lalos2010."""

from dataclasses import replace

import numpy as np

from unfolded.papers.checks import (
    CLOSE,
    Check,
    Quantity,
    Where,
    difference,
    follows,
    grid,
    near,
    ratio,
    snrs,
    values,
    works,
)
from unfolded.papers.claims import Claim, Paper, Remark
from unfolded.papers.complexity import Complexity
from unfolded.papers.figures import Figure, Plot, Series, snr_axis, theory
from unfolded.papers.theory import (
    correlation_relayed_error,
    refined_direct_error,
    training_direct_error,
    training_relayed_error,
)
from unfolded.runs.lab import Lab, Probe

_SNR = snr_axis((0, 5, 10, 15, 20, 30, 40), "SNR at the destination (dB)")
_FIRST = Probe("single_carrier_relay", "training_ls", "nmse_db")
_SECOND, _THIRD = _FIRST.but(receiver="hybrid"), _FIRST.but(receiver="hybrid_refined")
_ALGORITHMS = {
    "algorithm 1: training": _FIRST,
    "algorithm 2: hybrid": _SECOND,
    "algorithm 3: refined hybrid": _THIRD,
}
_IDEAL = _FIRST.but(receiver="perfect_csi")
_TRAINED, _REFINED = (probe.but(metric="nmse_sd_db") for probe in (_FIRST, _THIRD))


def _relayed(relay_snr_db: int) -> Plot:
    first, second, third = (
        Series(name, probe.but(relay_snr_db=relay_snr_db), look=(colour, 0))
        for colour, (name, probe) in enumerate(_ALGORITHMS.items())
    )
    series = [
        first,
        theory("its closed form", first.probe, training_relayed_error),
        second,
        theory("its floor in closed form", second.probe, correlation_relayed_error),
        Series("its median block", second.probe.but(metric="nmse_median_db"), look=(1, 2)),
        third,
    ]
    return Plot(_SNR, series, f"Relayed channel, {relay_snr_db} dB at the relay")


def _detection(relay_snr_db: int) -> Plot:
    series = [
        Series(label, probe.but(metric="ser", relay_snr_db=relay_snr_db))
        for label, probe in (_ALGORITHMS | {"true channel": _IDEAL}).items()
    ]
    return Plot(_SNR, series, f"{relay_snr_db} dB at the relay")


_DIRECT = [
    Series("algorithms 1 and 2", _TRAINED, look=(0, 0)),
    theory("their closed form", _FIRST, training_direct_error),
    Series("algorithm 3", _REFINED, look=(2, 0)),
    theory("its floor in closed form", _THIRD, refined_direct_error),
]
_CHANNELS = Plot(_SNR, _DIRECT, "Direct channel"), _relayed(10), _relayed(25)
_FIGURES = (
    Figure(1, "Channel errors, with the closed forms (23), (24), (28) and (31).", *_CHANNELS),
    Figure(2, "Symbol errors after the MMSE equaliser.", _detection(15), _detection(25)),
)

_RANGE = snrs((0, 10, 20, 30, 40))
_HIGH = snrs((40, 50))
_RELAY_SNRS = values("relay_snr_db", (10, 25), "{} dB at the relay")
_FRAMES = {
    "the number of frames K": {"K = 100": {}, "K = 400": {"data_blocks": 400, "share": 0.25}}
}
_HYBRIDS = {"algorithm 2": {"receiver": "hybrid"}, "algorithm 3": {"receiver": "hybrid_refined"}}


def _symbol_errors(*algorithms: int) -> Check:
    def replicates(lab: Lab, where: Where) -> np.ndarray:
        return ratio(where["probe"], _IDEAL).replicates(lab, {**where, "metric": "ser"})

    probes = {f"algorithm {n}": {"probe": list(_ALGORITHMS.values())[n - 1]} for n in algorithms}
    points = grid(snrs((0, 10, 20)), values("relay_snr_db", (15, 25), "{} dB at the relay"), probes)
    what = "SER over that with the true channel, from 0 to 20 dB"
    return Check(what, Quantity(replicates, is_factor=True), points, high=CLOSE)


_CLAIMS = (
    Claim(
        "The direct channel's training error follows (23)",
        "Section VI, Fig. 1(a)",
        follows("NMSE less (23), from 0 to 40 dB", _TRAINED, training_direct_error, _RANGE),
    ),
    Claim(
        "Amplitude refinement has the floor (28), which falls with the relays and the frames",
        "Section VI, Fig. 1(a)",
        follows(
            "NMSE less (28) at 40 dB, with 1 to 4 relays",
            _REFINED.but(snr_db=40),
            refined_direct_error,
            values("relays", (1, 2, 4), "{} relays"),
        ),
        open=_FRAMES,
    ),
    Claim(
        "At low SNR and with few training blocks, refinement may beat training alone",
        "Section V-B",
        Check(
            "its gain on the direct channel, with one training block, from 0 to 10 dB",
            difference(_TRAINED.but(training_blocks=1), _REFINED.but(training_blocks=1)),
            snrs((0, 5, 10)),
            low=0.5,
            somewhere=True,
        ),
        works(_REFINED),
    ),
    Claim(
        "The relayed channel's training error follows (24), with a floor set by the relay's noise",
        "Section VI, Fig. 1(b) and (c)",
        follows(
            "NMSE less (24), from 0 to 40 dB",
            _FIRST,
            training_relayed_error,
            grid(_RANGE, _RELAY_SNRS),
        ),
    ),
    Claim(
        "At high SNR both hybrid algorithms reach (31)",
        "Sections V-C and VI, Fig. 1(b) and (c)",
        follows(
            "NMSE less (31), at 40 and 50 dB",
            _SECOND,
            correlation_relayed_error,
            grid(_HIGH, _RELAY_SNRS, _HYBRIDS),
        ),
        open=_FRAMES,
    ),
    Claim(
        "There, algorithms 2 and 3 differ only slightly",
        "Section VI, Fig. 1(b) and (c)",
        near(
            "NMSE of algorithm 2 less that of 3, at 40 and 50 dB",
            _SECOND,
            _THIRD,
            grid(_HIGH, _RELAY_SNRS),
        ),
        works(_THIRD),
        open=_FRAMES,
    ),
    Claim(
        "And their error does not depend on the relay's SNR",
        "Section VI, Fig. 1(b) and (c)",
        near(
            "NMSE with 10 dB at the relay less that with 25 dB, at 40 and 50 dB",
            _SECOND,
            _SECOND.but(relay_snr_db=25),
            grid(_HIGH, _HYBRIDS),
        ),
        works(_THIRD),
        open=_FRAMES,
    ),
    Claim(
        "All three come very close to the SER with the true channel",
        "Section VI, Fig. 2",
        _symbol_errors(1, 2, 3),
        open=_FRAMES,
        remarks=[
            Remark(
                "Training alone comes within a factor of 1.6", replace(_symbol_errors(1), high=1.6)
            )
        ],
    ),
)

_COSTS = (
    Complexity(
        "the hybrid estimate. The paper gives no count; this one is ours",
        "L·(Q + 2K) multiplications a relay",
        lambda link: link.pilots * (link.training_blocks + 2 * link.data_blocks),
        _THIRD,
        values("data_blocks", (100, 800), "K = {}"),
    ),
)

PAPER = Paper(
    "lalos2010",
    "A. S. Lalos, A. A. Rontogiannis and K. Berberidis, Frequency domain channel estimation for "
    "cooperative communication networks, IEEE Trans. Signal Process., 2010, "
    "doi:10.1109/TSP.2010.2045413",
    96,
    1000,
    _FIGURES,
    _CLAIMS,
    _COSTS,
)
