"""The standard estimators: on the field's test problem beside its published figures, and on the
relay links beside ours."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from unfolded.evaluation.intervals import Interval, format_interval
from unfolded.reporting.figures import Curve, Panel, exact, save_figure
from unfolded.reporting.tables import Table
from unfolded.runs.lab import Lab, Probe

# Borgerding, Schniter and Rangan, IEEE Trans. Signal Process. 65(16), 2017, and its code's figures.
_VAMP_DB = [-6.75, -12.57, -18.88, -25.72, -32.81, -39.18, -43.32, -44.92, -45.37, -45.48]
_ORACLE_DB = -45.97

_PROBLEM = Probe("sparse_recovery", "vamp", "nmse_db", 40)
_TOLD = _PROBLEM.but(options={"active": 0.1})  # the link has a key of that name too
# Each method, the level in dB that was published for it, and the iterations to that level.
_METHODS: dict[str, tuple[Probe, int, int | None]] = {
    "ista": (_PROBLEM.but(receiver="ista", iterations=4000, share=0.25), -35, 3420),
    "fista": (_PROBLEM.but(receiver="fista", iterations=250), -35, 202),
    "amp": (_PROBLEM.but(receiver="amp"), -35, 25),
    "ista, trained": (_PROBLEM.but(receiver="ista", weights="pretrained"), -34, 15),
    "amp, trained": (_PROBLEM.but(receiver="amp", weights="pretrained"), -34, 7),
    "amp, MMSE shrinkage": (
        _PROBLEM.but(receiver="amp", shrinkage="bernoulli_gaussian"),
        -35,
        None,
    ),
    "vamp": (_PROBLEM, -35, None),
    "sbl": (_PROBLEM.but(receiver="sbl", share=0.1), -35, None),
    "omp": (_PROBLEM.but(receiver="omp"), -35, None),
}
# The most iterations on a relay link. Each method takes the number that is best there.
_ON_RELAYS = {"ista": 30, "fista": 30, "amp": 30, "vamp": 10, "sbl": 10, "omp": 32}


def by_iteration(lab: Lab, probe: Probe) -> list[Interval]:
    tally = lab.tally(probe)
    return [tally.intervals(index)[probe.metric] for index in range(len(tally.ratios))]


def recovery_tables(lab: Lab) -> dict[str, Table]:
    lab.read_all([_TOLD, *(probe for probe, *_ in _METHODS.values())])
    rows = []
    for label, (probe, level, published) in _METHODS.items():
        curve, (learned, count) = by_iteration(lab, probe), lab.cost(probe)
        reached = next((str(n) for n, found in enumerate(curve) if found.value <= level), "never")
        steps = [f"{reached} to {level} dB", str(published or ""), str(len(curve) - 1)]
        costs = [f"{learned:,}", f"{count:.2g}"]
        rows.append([label, *steps, format_interval(curve[-1], True), *costs])
    columns = [
        "Method",
        "Iterations",
        "Published",
        "Depth",
        "NMSE (dB)",
        "Learned",
        "Multiplications",
    ]
    title = f"`sparse_recovery` at 40 dB, on {lab.plan.blocks} blocks (fewer for `ista` and `sbl`):"
    curves = {"published": _VAMP_DB} | {
        label: [found.value for found in by_iteration(lab, probe)[1:]]
        for label, probe in (("told the prior", _TOLD), ("told no prior", _PROBLEM))
    }
    lines = [[label, *(f"{x:.1f}" for x in values)] for label, values in curves.items()]
    vamp = Table("NMSE (dB) of `vamp` by iteration:", ["", *map(str, range(1, 11))], lines)
    return {"textbook": Table(title, columns, rows), "vamp": vamp}


def draw_recovery(lab: Lab, folder: Path) -> Path:
    """Plot the error against the iterations, and against the cost."""
    curves, costs = [], []
    for label, (probe, *_) in _METHODS.items():
        found, cost = by_iteration(lab, probe)[1:], lab.cost(probe)[1]
        shown = np.unique(np.geomspace(1, len(found), 30).round().astype(int)).tolist()
        look = list(dict.fromkeys(x.receiver for x, *_ in _METHODS.values())).index(probe.receiver)
        style = look, 0 if label == probe.receiver else 1 if probe.weights else 2
        curves.append(Curve(label, shown, [exact(found[n - 1].value) for n in shown], look=style))
        costs.append(Curve(label, [cost], found[-1:], look=style))
    marks = [(n, level) for _, level, n in _METHODS.values() if n] + list(enumerate(_VAMP_DB, 1))
    places, levels = zip(*sorted(marks), strict=True)
    curves.append(Curve("published", places, list(map(exact, levels)), is_scatter=True))
    costs.append(Curve("published", [], [], is_scatter=True))  # equal labels share one legend
    oracle = Curve("published: the support is known", [], [exact(_ORACLE_DB)], look=(7, 0))
    panels = [
        Panel("Iterations or layers", "NMSE (dB)", [*curves, oracle], log_x=True),
        Panel("Real multiplications a block", "NMSE (dB)", [*costs, oracle], log_x=True),
    ]
    return save_figure(folder / "sparse_recovery", panels, "Sparse recovery, 250 by 500, at 40 dB")


def relay_table(validation: Lab, test: Lab, links: Mapping[str, tuple[float, float]]) -> Table:
    """Every estimator before `ep`. `links` gives each link's SNR and its share of the blocks."""

    def cell(name: str, base: Probe) -> str:
        probe = base.but(receiver=f"{name}+ep", weights="pretrained" if name in shipped else None)
        if name in _ON_RELAYS:
            tried = base.but(receiver=name, iterations=_ON_RELAYS[name])
            best = int(np.argmin([found.value for found in by_iteration(validation, tried)]))
            probe = probe.but(estimator={"iterations": best})
        nmse, rate = test.read_all([probe, probe.but(metric="ber")])
        return f"{nmse.value:.1f}, " * (name != "true_channel") + f"{rate.value:.2g}"

    shipped = "cnn", "soft"
    bases = [Probe(x, "", "nmse_db", snr_db, share=share) for x, (snr_db, share) in links.items()]
    names = [*_ON_RELAYS, "lmmse", *shipped, "true_channel"]
    rows = test.map(lambda x: [f"`{x}`", *test.map(lambda base: cell(x, base), bases)], names)
    columns = [f"`{base.link}`, {base.snr_db:g} dB" for base in bases]
    blocks = ", ".join(str(test.tally(x.but(receiver="lmmse+ep")).blocks) for x in bases)
    return Table(f"NMSE (dB) and BER with `ep`, on {blocks} blocks:", ["Estimator", *columns], rows)
