"""What relays gain over the direct path alone, and over a source that is given their power."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from unfolded.dsp.tensors import power
from unfolded.evaluation.intervals import format_interval, jackknife
from unfolded.evaluation.on_air import emitted
from unfolded.links.base import Link
from unfolded.reporting.tables import Table
from unfolded.runs.lab import Lab, Probe

# A relay's power follows its channel, so its mean needs many blocks.
_BLOCKS_FOR_ENERGY = 256


@dataclass(frozen=True)
class RelayStudy:
    """The paper's design on a link with a direct path, as the relays' own hops improve.

    Attributes:
        key, values: the link setting that improves those hops, and its value in each row.
        points: the destination's SNR in each column.
        powers: the values of `link.relay_power` among which each cell takes the best.
    """

    key: str
    values: Sequence[float]
    points: Sequence[float]
    powers: Sequence[float] = (1.0,)

    def table(self, validation: Lab, test: Lab, paper: Probe) -> Table:
        """Each cell is an error rate over that of the same blocks and receiver without relays."""

        def ratio(probe: Probe, level: float) -> str:
            direct = test.sample(paper.but(relay_power=0.0, snr_db=level))
            if not direct.all():
                return "too few errors"
            return format_interval(jackknife(test.sample(probe) / direct), in_db=False)

        def at_best_power(probe: Probe) -> str:
            if len(self.powers) == 1:
                return ratio(probe.but(relay_power=self.powers[0]), probe.snr_db)
            tried = validation.read_all(probe.but(relay_power=x) for x in self.powers)
            errors = [found.value for found in tried]
            best = self.powers[errors.index(min(errors))]
            return f"{ratio(probe.but(relay_power=best), probe.snr_db)} at {best:g}"

        rows = []
        for value in self.values:
            probes = [paper.but(**{self.key: value}, snr_db=level) for level in self.points]
            rows.append([f"{self.key}={value:g}", *test.map(at_best_power, probes)])
        boost = round(total_over_source_db(paper.build_link()), 1)
        alone = (ratio(paper.but(relay_power=0.0, snr_db=x + boost), x) for x in self.points)
        rows.append([f"none, and their power at the source (+{boost:g} dB)", *alone])
        what = f"{paper.metric.upper()} over that with no relays, {test.plan.blocks} blocks"
        what += ", at the best `relay_power`" * (len(self.powers) > 1)
        columns = ["Relays", *(f"{level:g} dB" for level in self.points)]
        return Table(f"`{paper.link}`: {what}:", columns, rows)


def total_over_source_db(link: Link) -> float:
    """Measure the energy that all nodes send, over the source's."""
    nodes = emitted(link, _BLOCKS_FOR_ENERGY * link.grid[0])
    energies = {node: float(power(samples).sum()) for node, samples in nodes.items()}
    return 10 * math.log10(sum(energies.values()) / energies["source"])
