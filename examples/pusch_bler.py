"""5G NR PUSCH in Sionna, received by `unfolded`: block errors, time, and the channel's error.

python examples/pusch_bler.py curves --slots 250 --counts pusch.json --plot pusch.png
python examples/pusch_bler.py speed
python examples/pusch_bler.py layouts
python examples/pusch_bler.py time-domain
"""

import argparse
import itertools
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import sionna.phy
import torch
from matplotlib.figure import Figure
from sionna.phy import channel, nr, ofdm
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GDecoder
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import KBestDetector
from sionna.phy.utils import ebnodb2no
from torch import Tensor

import unfolded
from unfolded.errors import unwarned
from unfolded.interop.transport import TransportDecoder

CARRIER, ROUNDS = 2.14e9, 2
RECEIVERS = ["ours", "k-best", "exact"]
# Each curve's receiver, and the round after which its errors are counted.
CURVES = {
    "true channel, K-best": ("k-best", 0),
    "true channel, exact": ("exact", 0),
    "true channel, exact, two rounds": ("exact", ROUNDS),
    "ours": ("ours", 0),
    "ours, two rounds": ("ours", ROUNDS),
}
# At 0, 1, 2 and 3 dB, from the results in github.com/NVlabs/neural_rx.
PUBLISHED = {
    "true channel, K-best": [0.667, 0.284, 0.067, 0.0072],
    "LMMSE, K-best": [0.814, 0.526, 0.198, 0.0402],
}
# The DMRS ports of each user, and the settings that differ from those of `transmitter_of`.
LAYOUTS: dict[str, tuple[list[list[int]], dict[str, Any]]] = {
    "type 1, one symbol": ([[0], [2]], {"additional_position": 0}),
    "type 1, two symbols": ([[0], [2]], {}),
    "type 1, four symbols": ([[0], [2]], {"additional_position": 3}),
    "type 1, ports 0 and 1": ([[0], [1]], {}),
    "type 1, four users": ([[0], [1], [2], [3]], {}),
    "type 1, data between pilots": ([[0], [1]], {"num_cdm_groups_without_data": 1}),
    "type 1, double symbols": ([[0], [1], [4], [5]], {"length": 2}),
    "type 2, three users": ([[0], [2], [4]], {"config_type": 2, "num_cdm_groups_without_data": 3}),
    "type 2, data between pilots": (
        [[0], [1]],
        {"config_type": 2, "num_cdm_groups_without_data": 1},
    ),
    "type 2, double symbols": ([[0], [1], [6], [7]], {"config_type": 2, "length": 2}),
    "two precoded layers each": ([[0, 1], [2, 3]], {}),
}


def transmitter_of(ports: list[list[int]], prbs: int, domain: str = "freq", **dmrs: Any) -> Any:
    """Users with two antennas and codebook precoding, at MCS 14: 16-QAM and a rate of 0.54."""
    configs = []
    for user, own in enumerate(ports):
        config = nr.PUSCHConfig()
        config.num_antenna_ports, config.num_layers, config.n_rnti = 2, len(own), user + 1
        config.precoding, config.tpmi, config.tb.mcs_index = "codebook", 2, 14
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, prbs
        for name, value in ({"additional_position": 1} | dmrs | {"dmrs_port_set": own}).items():
            setattr(config.dmrs, name, value)
        configs.append(config)
    return nr.PUSCHTransmitter(configs, output_domain=domain)


def fading(users: int, antennas: int, dopplers: tuple[float, float] = (400, 100)) -> Callable:
    """A channel model whose users have TDL-B100 and TDL-C300 in turn, up to these Dopplers."""
    profiles = [("B100", 100e-9, dopplers[0]), ("C300", 300e-9, dopplers[1])]
    models = [
        TDL(
            name,
            spread,
            CARRIER,
            max_speed=doppler * 3e8 / CARRIER,
            num_rx_ant=antennas,
            num_tx_ant=2,
        )
        for name, spread, doppler in (profiles * users)[:users]
    ]

    def draw(*sizes: Any) -> tuple[Tensor, Tensor]:
        gains, delays = zip(*(model(*sizes) for model in models), strict=True)
        return torch.cat(gains, 3), torch.cat(delays, 2)

    return draw


def precoded(transmitter: Any, h: Tensor) -> Tensor:
    """The channel of each layer, from that of each antenna."""
    return torch.einsum("brauptk,upl->braultk", h, transmitter._precoder._w)


class QuickDecoder(LDPC5GDecoder):
    """Sionna's decoder, with the same sum-product iteration on unpadded messages.

    Sionna pads every node to the largest degree, which takes most of a long run on a CPU.
    """

    def __init__(self, *given: Any, **options: Any) -> None:
        super().__init__(*given, **options)
        checks = self.pcm.tocsr()
        degrees, starts = np.diff(checks.indptr), checks.indptr[:-1]
        edges = [starts[degrees == each] + np.c_[:each] for each in np.unique(degrees)]
        self._groups = [group.shape for group in edges]
        self._vn_idx_t = torch.tensor(checks.indices[np.concatenate(edges, None)]).long()

    def _bp_iter(self, to_checks: Tensor, _: Tensor, llr: Tensor, *__: Any) -> tuple[Tensor, ...]:
        means = (to_checks / 2).tanh_().add_(1e-12)
        parts = means.split([degree * count for degree, count in self._groups], 1)
        for part, shape in zip(parts, self._groups, strict=True):
            group = part.unflatten(1, shape)
            torch.div(group.prod(1, keepdim=True), group, out=group)
        means.clamp_(-1 + 1e-7, 1 - 1e-7)
        to_bits, places = ((1 + means) / (1 - means)).log_(), self._vn_idx_t.expand_as(means)
        total, most = llr.scatter_add(1, places, to_bits), self.llr_max
        to_checks = (total.gather(1, places) - to_bits).clamp_(-most, most)
        return to_checks, to_bits, total.clamp_(-most, most)


class TwoUsers:
    """The scenario of NVlabs/neural_rx: two users with a layer each, at four antennas."""

    def __init__(self, prbs: int, weights: str) -> None:
        self.transmitter = transmitter_of([[0], [2]], prbs)
        self.grid = grid = self.transmitter.resource_grid
        self.link = channel.OFDMChannel(fading(2, 4), grid, return_channel=True)
        self.ours: Any = unfolded.sionna_receiver(self.transmitter, ROUNDS, weights=weights)
        self.decoder = TransportDecoder(self.transmitter._tb_encoder)
        self.has_data = ~grid.pilot_pattern.mask[0, 0].bool()
        self.k_best = KBestDetector("bit", 2, 64, "qam", 4)

    def draw(self, slots: int, ebno_db: float, seed: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The sent bits, y, the noise variance, and the channel of each layer."""
        sionna.phy.config.seed = seed
        no = ebnodb2no(ebno_db, 4, self.transmitter._target_coderate, self.grid)
        x, bits = self.transmitter(slots)
        y, h = self.link(x, no)
        return bits, y, no, precoded(self.transmitter, h)

    def errors(self, name: str, bits: Tensor, y: Tensor, no: Tensor, h: Tensor) -> list[int]:
        """The wrong transport blocks of a receiver, after each of its rounds."""
        if name == "ours":
            found, passed_in = self.ours(y, no), self.ours.passed_in_round
        else:
            if name == "k-best":
                blocks = self.decoder.decode(self.k_best_llr(y, no, h), lambda priors: priors)
            else:
                detect = self.exact_detector(y, no, h)
                unknown = torch.zeros(len(y), 2, 4 * self.grid.num_data_symbols)
                blocks = self.decoder.decode(detect(unknown), detect, ROUNDS)
            found, passed_in = blocks.bits, blocks.round
        is_right = (found == bits).all(2) & (passed_in >= 0)
        rounds = range(1 if name == "k-best" else ROUNDS + 1)
        return [int((~is_right | (passed_in > index)).sum()) for index in rounds]

    def k_best_llr(self, y: Tensor, no: Tensor, h: Tensor) -> Tensor:
        """Sionna's K-best with 64 candidates, on a symbol at a time, which the cache holds."""
        rows = self.has_data.all(1)
        by_symbol = (
            y[:, 0, :, rows].permute(2, 0, 3, 1),
            h[:, 0, :, :, 0, rows].permute(3, 0, 4, 1, 2),
        )
        noise = (no * torch.eye(4, dtype=y.dtype)).expand(len(y), y.shape[4], 4, 4)
        llr = torch.cat([self.k_best(*each, noise) for each in zip(*by_symbol, strict=True)], 1)
        return llr.transpose(1, 2).flatten(2)

    def exact_detector(self, y: Tensor, no: Tensor, h: Tensor) -> Callable[[Tensor], Tensor]:
        """From prior to extrinsic LLRs, by a sum over all 256 pairs of symbols."""
        has_data, points = self.has_data, Constellation("qam", 4)()
        y, h = y[:, 0][..., has_data], h[:, 0, :, :, 0][..., has_data]
        matched = (h.conj() * y[:, :, None]).sum(1)[..., None]
        energy = h.abs().square().sum(1)[..., None]
        own = (2 * (matched * points.conj()).real - energy * points.abs().square()) / no
        overlap = (h[:, :, 0].conj() * h[:, :, 1]).sum(1)[..., None, None]
        shared = (-2 / no * overlap * points.conj()[:, None] * points).real.contiguous()
        labels = (torch.arange(16) >> torch.arange(3, -1, -1)[:, None] & 1).float()
        halves = labels.argsort(stable=True).view(4, 2, 8)

        def detect(priors: Tensor) -> Tensor:
            priors = priors.unflatten(2, (-1, 4))
            alone = own + priors @ labels
            first = (shared + alone[:, 1, :, None]).logsumexp(3)
            second = (shared + alone[:, 0, :, :, None]).logsumexp(2)
            by_bit = (alone + torch.stack([first, second], 1))[..., halves].logsumexp(-1)
            return (by_bit[..., 1] - by_bit[..., 0] - priors).flatten(2)

        return detect


def curves(args: argparse.Namespace) -> None:
    """Count block errors. A slot's seed is its number, so all receivers get the same slots."""
    counts = json.loads(args.counts.read_text()) if args.counts and args.counts.exists() else {}
    system = TwoUsers(args.prbs or 132, args.weights)
    for ebno_db in args.ebno:
        point = counts.setdefault(str(ebno_db), {})
        for slot in range(args.slots or 250):
            names = [name for name in args.receivers if len(point.setdefault(name, [])) == slot]
            if names:
                drawn = system.draw(1, ebno_db, args.seed * 10**6 + slot)
                with unwarned():
                    for name in names:
                        point[name].append(system.errors(name, *drawn))
                if args.counts:
                    (draft := args.counts.with_suffix(".part")).write_text(json.dumps(counts))
                    draft.replace(args.counts)
    rates = {
        label: {
            float(ebno_db): (sum(slot[index] for slot in point[name]), 2 * len(point[name]))
            for ebno_db, point in sorted(counts.items(), key=lambda item: float(item[0]))
            if point.get(name)
        }
        for label, (name, index) in CURVES.items()
    }
    rates = {label: points for label, points in rates.items() if points}
    for label, points in rates.items():
        listed = ", ".join(f"{at:g} dB: {wrong}/{sent}" for at, (wrong, sent) in points.items())
        print(f"{label:34} 0.1 at {crossing(points):.2f} dB; {listed}")
    if args.plot:
        plot(rates, args.plot)


def crossing(points: dict[float, tuple[int, int]]) -> float:
    """Where the rate falls through 0.1, on a straight line through its logarithms; or NaN."""
    rates = [(at, wrong / sent) for at, (wrong, sent) in points.items()]
    for (left, high), (right, low) in itertools.pairwise(rates):
        if high >= 0.1 > low > 0:
            return left + (right - left) * math.log(high / 0.1) / math.log(high / low)
    return math.nan


def plot(rates: dict[str, dict[float, tuple[int, int]]], path: Path) -> None:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "Eb/N0 (dB)", "ylabel": "block error rate"})
    for (label, rate), style in zip(PUBLISHED.items(), (":", "-."), strict=True):
        axes.semilogy(range(4), rate, style, color="grey", label=f"published: {label}")
    for label, points in rates.items():
        name, index = CURVES[label]
        wrong, sent = np.array(list(points.values())).T
        style = "o-" if index else "s--"
        colour = f"C{RECEIVERS.index(name)}"
        axes.semilogy(list(points), wrong / sent, style, color=colour, label=label)
    axes.set_ylim(5e-3, 1)
    axes.grid(which="both", alpha=0.3)
    axes.legend(loc="lower left", fontsize="small")
    figure.savefig(path, dpi=130)


def speed(args: argparse.Namespace) -> None:
    """Processor time for a slot, where all blocks fail, where a few do, and where none do."""
    system = TwoUsers(args.prbs or 132, args.weights)
    receivers = {
        "Sionna's": nr.PUSCHReceiver(system.transmitter),
        "ours": unfolded.sionna_receiver(system.transmitter, weights=args.weights),
    }
    seconds = dict.fromkeys([*receivers, "our decoder"], 0.0)
    decode = TransportDecoder.decode

    def timed(name: str, call: Callable, *given: Any) -> Any:
        start, found = time.process_time(), call(*given)
        seconds[name] += time.process_time() - start
        return found

    with patch.object(TransportDecoder, "decode", lambda *x: timed("our decoder", decode, *x)):
        for ebno_db in (-2.0, 2.0, 6.0):
            for slot in range((slots := args.slots or 6) + 1):
                _, y, no, _ = system.draw(1, ebno_db, args.seed * 10**6 + slot)
                for name, receiver in receivers.items():
                    timed(name, receiver, y, no)
                if slot == 0:  # it fills the caches
                    seconds.update(dict.fromkeys(seconds, 0.0))
            listed = ", ".join(f"{name} {total / slots:.2f} s" for name, total in seconds.items())
            print(f"{ebno_db:g} dB: {listed}", flush=True)


def decibels(error: Tensor, h: Tensor) -> float:
    return float(10 * (error.mean() / h.abs().square().mean()).log10())


def estimation_errors(transmitter: Any, y: Tensor, no: Tensor, h: Tensor) -> str:
    """The NMSE of Sionna's least squares, ours, and the one that we state; the reliable slots."""
    estimator = unfolded.sionna_estimator(transmitter.resource_grid)
    with unwarned():
        ours, stated = estimator(y, no)
    theirs = nr.PUSCHReceiver(transmitter)._channel_estimator(y, no)[0]
    errors = (theirs - h).abs().square(), (ours - h).abs().square(), stated
    ls, own, said = (decibels(error, h) for error in errors)
    return (
        f"least squares {ls:6.1f} dB, ours {own:6.1f} dB, gain {ls - own:4.1f} dB, "
        f"true/stated {10 ** ((own - said) / 10):.2f}, "
        f"reliable {int(estimator.is_reliable.sum())}/{len(y)}"
    )


def layouts(args: argparse.Namespace) -> None:
    for name, (ports, dmrs) in LAYOUTS.items():
        transmitter = transmitter_of(ports, args.prbs or 24, **dmrs)
        # A single pilot symbol cannot show motion, so all layouts get slow users.
        model = fading(len(ports), 8, (20, 20))
        link = channel.OFDMChannel(model, transmitter.resource_grid, return_channel=True)
        for snr_db in (10, 15):
            sionna.phy.config.seed, no = args.seed, torch.tensor(10 ** (-snr_db / 10))
            y, h = link(transmitter(args.slots or 4)[0], no)
            errors = estimation_errors(transmitter, y, no, precoded(transmitter, h))
            print(f"{name:28} {snr_db} dB: {errors}", flush=True)


def time_domain(args: argparse.Namespace) -> None:
    transmitter = transmitter_of([[0], [2]], args.prbs or 24, "time")
    grid = transmitter.resource_grid
    l_min, l_max = channel.time_lag_discrete_time_channel(grid.bandwidth)
    link = channel.TimeChannel(
        fading(2, 8),
        grid.bandwidth,
        grid.num_time_samples,
        l_min=l_min,
        l_max=l_max,
        return_channel=True,
    )
    demodulator = ofdm.OFDMDemodulator(grid.fft_size, l_min, grid.cyclic_prefix_length)
    for snr_db in (20, 40):
        sionna.phy.config.seed, no = args.seed, torch.tensor(10 ** (-snr_db / 10))
        slots = []
        for _ in range(args.slots or 4):
            y, taps = link(transmitter(1)[0], no)
            slots.append((demodulator(y), mean_response(taps, grid, l_min)))
        y, h = map(torch.cat, zip(*slots, strict=True))
        print(f"{snr_db} dB: {estimation_errors(transmitter, y, no, precoded(transmitter, h))}")


def mean_response(taps: Tensor, grid: Any, l_min: int) -> Tensor:
    """The gain of each tone, from the taps' mean over the symbol's FFT window."""
    prefix, tones = grid.cyclic_prefix_length, grid.fft_size
    by_symbol = taps[..., : grid.num_time_samples, :].unflatten(-2, (-1, prefix + tones))
    lags = torch.arange(taps.shape[-1])[:, None] + l_min
    turns = torch.exp(-2j * torch.pi * lags * (torch.arange(tones) - tones // 2) / tones)
    return by_symbol[..., prefix:, :].mean(-2) @ turns


if __name__ == "__main__":
    tasks = {"curves": curves, "speed": speed, "layouts": layouts, "time-domain": time_domain}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--slots", type=int)
    parser.add_argument("--prbs", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--ebno", type=float, nargs="*", default=[0.0, 1.0, 2.0])
    parser.add_argument("--receivers", nargs="+", choices=RECEIVERS, default=RECEIVERS)
    parser.add_argument("--weights", default="pretrained")
    parser.add_argument("--counts", type=Path, help="a JSON file, from which a run also goes on")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--quick-decoder", action="store_true", help="for `curves` on a CPU")
    args = parser.parse_args()
    kind = QuickDecoder if args.quick_decoder else LDPC5GDecoder
    with patch("sionna.phy.fec.ldpc.LDPC5GDecoder", kind):
        tasks[args.task](args)
