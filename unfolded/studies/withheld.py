"""`adaptive` and `cnn` beside `soft`, where something is withheld from the receiver."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from unfolded.evaluation.intervals import format_interval, jackknife
from unfolded.evaluation.mismatch import Mismatch
from unfolded.receivers.making import make_receiver
from unfolded.reporting.tables import Table
from unfolded.runs.lab import Lab, Probe

Changes = Mapping[str, Any]

_GAIN = {"gain within ±40 dB": {"mismatch": Mismatch(gain_db=40)}}
_OFFSETS = {"offsets": {"frequency_offset": 0.5, "timing_offset": 4}}
_DOPPLER = {"told half the Doppler": {"mismatch": Mismatch(doppler=0.5)}}
_SATURATION = {"3 dB of back-off": {"relay_backoff_db": 3}}


@dataclass(frozen=True)
class WithheldStudy:
    """`probe` names the link, the paper's receiver, the metric and the SNR. Dense constellations
    are measured where a link has a `dense_snr_db`."""

    probe: Probe
    full_blocks: int
    situations: Mapping[str, Changes]
    dense_snr_db: float | None = None

    def table(self, lab: Lab) -> Table:
        base, link = self.probe, self.probe.build_link()
        shipped = {
            x: make_receiver(x, weights="pretrained", link=link)
            for x in ("soft", "cnn+ep", "adaptive")
        }
        probes = {base.receiver: base} | {
            name: base.but(receiver=name, weights="pretrained") for name in ("soft", "cnn+ep")
        }
        probes["adaptive, untrained"] = base.but(
            receiver="adaptive", iterations=shipped["adaptive"].depth
        )
        probes["adaptive"] = base.but(receiver="adaptive", weights="pretrained")
        rows, in_db = [], base.metric.endswith("_db")
        situations = {"nothing withheld": {}, **self.situations}
        lab.read_all(x.but(**at) for at in situations.values() for x in probes.values())
        for label, changes in situations.items():
            at = [probe.but(**changes) for probe in probes.values()]
            before, after = map(lab.sample, at[-2:])
            gain = jackknife(before - after if in_db else 100 * (1 - after / before))
            cells = [format_interval(lab.read(probe), in_db) for probe in at]
            if not changes:  # the study of the receivers gives the first two
                cells[:2] = ["see above"] * 2
            rows.append([label, *cells, format_interval(gain, True)])
        times = [f"{1e3 * lab.seconds(probe):.3g}" for probe in list(probes.values())[2:]]
        rows.append(["ms a block", "see above", "see above", *times, ""])
        sizes = {name: sum(p.numel() for p in x.parameters()) for name, x in shipped.items()}
        rows.append(["learned values", *(str(sizes.get(name, 0)) for name in probes), ""])
        metric = base.metric.upper().replace("_DB", " (dB)")
        title = f"`{base.link}`: {metric} at {base.snr_db:g} dB, {lab.plan.blocks} blocks:"
        return Table(title, ["Situation", *probes, f"Learning ({'dB' if in_db else '%'})"], rows)

    def dense(self, lab: Lab) -> Table:
        rows = []
        for size in (16, 64, 256):
            base = self.probe.but(metric="ber", snr_db=self.dense_snr_db, modulation=f"{size}qam")
            depth = make_receiver("soft", weights="pretrained", link=base.build_link()).depth
            probes = {
                "soft, untrained": base.but(receiver="soft", iterations=depth),
                **{x: base.but(receiver=x, weights="pretrained") for x in ("soft", "adaptive")},
                "genie": base.but(receiver="genie"),
            }
            cells = (format_interval(found, False) for found in lab.read_all(probes.values()))
            rows.append([f"{size}-QAM", *cells])
        title = f"`{base.link}`: BER at {base.snr_db:g} dB, {lab.plan.blocks} blocks:"
        return Table(title, ["Modulation", *probes], rows)


_STUDIES = (
    WithheldStudy(
        Probe("multi_relay", "vi", "ber", 30),
        8000,
        {**_GAIN, **_OFFSETS, **_DOPPLER, **_SATURATION, "at 10 dB": {"snr_db": 10}},
        dense_snr_db=40,
    ),
    WithheldStudy(
        Probe("mobile_relay", "decision_feedback", "ser", 30),
        600,
        {**_OFFSETS, **_SATURATION},
        dense_snr_db=40,
    ),
    WithheldStudy(
        Probe("sfbc_relay", "pilot_data", "nmse_db", 6),
        1200,
        {
            "scenario 2": {"scenario": 2},
            "scenario 2, 0 dB": {"scenario": 2, "snr_db": 0},
            **_SATURATION,
        },
    ),
    WithheldStudy(Probe("ofdma_uplink", "st_cancellation", "ser", 24), 16, _DOPPLER),
    WithheldStudy(
        Probe("single_carrier_relay", "hybrid_refined", "ser", 20), 200, {**_OFFSETS, **_SATURATION}
    ),
)
WITHHELD_STUDIES = {study.probe.link: study for study in _STUDIES}
