"""Sionna Bench's UMi scenario, built from Sionna's own blocks, with our estimator dropped in."""

import argparse
import collections
import resource
import time

import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import channel, config, mapping, mimo, ofdm, utils
from sionna.phy.channel import tr38901
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import unfolded

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--slots", type=int, default=252, help="for the NMSE")
parser.add_argument("--decoded", type=int, default=252, help="of them, for block errors")
parser.add_argument("--lmmse", action="store_true", help="it needs gigabytes at 624 subcarriers")
parser.add_argument("--ebno", type=float, nargs="+", default=[-10, 0, 10])
parser.add_argument("--fitted", type=int, default=256, help="slots for LMMSE's covariances")
parser.add_argument("--subcarriers", type=int, default=624)
parser.add_argument("--plot", help="a .png or .pdf file: ours beside the published curves")
arguments = parser.parse_args()

# NMSE in dB at -10, -5, 0, 5 and 10 dB, from the leaderboard of NVlabs/sionna-bench on 2026-11-11.
PUBLISHED = {
    "LS, linear": [-3.19, -8.19, -13.18, -18.14, -23.02],
    "ReEsNet": [-13.89, -17.63, -20.93, -23.5, -25.15],
    "LMMSE": [-14.84, -18.15, -21.65, -25.33, -29.08],
    "RKHS, the leader": [-18.7, -22.75, -26.6, -30.29, -33.6],
}
USERS, CARRIER, SPEED, RATE, WORDS = 4, 2.6e9, 3 / 3.6, 0.6, 3
config.seed = 1
grid = ofdm.ResourceGrid(
    *(14, arguments.subcarriers, 15e3, USERS),
    cyclic_prefix_length=44 * arguments.subcarriers // 624,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[2, 11],
)
handset = tr38901.AntennaArray(1, 1, "single", "V", "omni", CARRIER)
panel = tr38901.AntennaArray(4, 4, "single", "V", "38.901", CARRIER)
cell = tr38901.UMi(
    CARRIER, "low", handset, panel, "uplink", enable_pathloss=False, enable_shadow_fading=False
)
generate, propagate = channel.GenerateOFDMChannel(cell, grid), channel.ApplyOFDMChannel()
length = int(grid.num_data_symbols) * 4 // WORDS
encoder = LDPC5GEncoder(int(length * RATE), length, num_bits_per_symbol=4)
decoder, source = LDPC5GDecoder(encoder, return_state=True), mapping.BinarySource()
modulate, place = mapping.Mapper("qam", 4), ofdm.ResourceGridMapper(grid)
streams = mimo.StreamManagement(np.ones((1, USERS), int), 1)
detector = ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", 4)


def draw_channel() -> torch.Tensor:
    cell.reset_topology()
    speeds = {"min_ut_velocity": SPEED, "max_ut_velocity": SPEED}
    cell.set_topology(*channel.gen_single_sector_topology(1, USERS, "umi", **speeds))
    return generate(1)


def covariances() -> list[torch.Tensor]:
    """Over symbols, tones and antennas, from slots that are not scored."""
    sums = [torch.zeros((), dtype=torch.complex128)] * 3
    for _ in range(arguments.fitted):
        h = draw_channel()
        for index, (axis, part) in enumerate([(5, h), (6, h[..., :1, :]), (2, h)]):
            rows = part.movedim(axis, 0).flatten(1).to(torch.complex128)
            sums[index] = sums[index] + rows @ rows.mH / rows.shape[1] / arguments.fitted
    return sums


def fails(llr: torch.Tensor, bits: torch.Tensor) -> bool:
    """After 20 iterations. A word that is right sooner stays right, and saves the rest."""
    state = None
    for iterations in (2, 2, 4, 4, 8):
        decoded, state = decoder(llr, num_iter=iterations, msg_v2c=state)
        if torch.equal(decoded[0], bits):
            return False
    return True


def interval(errors: list[float], totals: list[float]) -> tuple[float, float]:
    """A ratio of sums over slots, and half of its 95 % interval."""
    ratio = np.sum(errors) / np.sum(totals)
    scatter = np.array(errors) - ratio * np.array(totals)
    return ratio, 1.96 * np.sqrt(np.sum(scatter**2)) / np.sum(totals)


estimators = {
    "LS, nearest": ofdm.LSChannelEstimator(grid, "nn"),
    "LS, linear": ofdm.LSChannelEstimator(grid, "lin"),
    "ours, pilots": unfolded.sionna_estimator(grid, "16qam", data_aided=False),
    "ours, with data": unfolded.sionna_estimator(grid, "16qam"),
}
if arguments.lmmse:
    estimators["LMMSE"] = ofdm.LMMSEChannelEstimator(grid, *covariances(), order="f-t-s")
curves = collections.defaultdict(list)
for ebno_db in arguments.ebno:
    config.seed = 2  # the same slots at every point
    no = utils.ebnodb2no(ebno_db, 4, RATE, grid)
    errors, stated, failed, seconds = (collections.defaultdict(list) for _ in range(4))
    energies = []
    for slot in range(arguments.slots):
        bits, h = source([1, USERS, 1, WORDS, encoder.k]), draw_channel()
        y = propagate(place(modulate(encoder(bits).flatten(3))), h, no)
        energies.append(float(h.abs().square().sum()))
        found = {"true channel": (h, torch.zeros(()))}
        for name, estimator in estimators.items():
            began = time.perf_counter()
            found[name] = h_hat, err_var = estimator(y, no)
            seconds[name].append(time.perf_counter() - began)
            errors[name].append(float((h_hat - h).abs().square().sum()))
            stated[name].append(float(err_var.expand(h.shape).sum()))
        for name, estimate in found.items():
            if slot < arguments.decoded and not name.startswith("LS"):
                words = detector(y, *estimate, no).reshape(-1, 1, length)
                failed[name].append(sum(map(fails, words, bits.flatten(0, 3))) / len(words))

    print(f"Eb/N0 {ebno_db:g} dB, {torch.get_num_threads()} threads")
    for name, own in errors.items():
        nmse, reach = interval(own, energies)
        curves[name].append((10 * np.log10(nmse), 4.34 * reach / nmse))
        print(
            f"  {name:16} NMSE {10 * np.log10(nmse):6.2f} ±{4.34 * reach / nmse:.2f} dB, "
            f"stated/true error {sum(stated[name]) / sum(own):.2f}, "
            f"{np.median(seconds[name]):.3f} s a slot"
        )
    for name, own in failed.items():
        ones, line = [1.0] * len(own), f"  {name:16} BLER"
        line += " {:.4f} ±{:.4f}".format(*interval(own, ones))
        for other in sorted({"LMMSE", "true channel"} & set(failed) - {name}):
            gaps = np.subtract(own, failed[other]).tolist()
            line += ", less {}: {:+.4f} ±{:.4f}".format(other, *interval(gaps, ones))
        print(line, flush=True)
print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")

if arguments.plot:
    figure = Figure(figsize=(7.2, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="Eb/N0 (dB)", ylabel="NMSE (dB)")
    for (name, values), dashes in zip(PUBLISHED.items(), (":", "-.", "--", "-"), strict=True):
        axes.plot(range(-10, 11, 5), values, dashes, color="0.4", label=f"published: {name}")
    for name, style in ("LS, linear", "x"), ("ours, pilots", "o-"), ("ours, with data", "s-"):
        levels, reaches = np.transpose(curves[name])
        axes.errorbar(arguments.ebno, levels, reaches, fmt=style, label=f"our draws: {name}")
    axes.grid(True, linewidth=0.3)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(arguments.plot, dpi=130)
