"""The channels, the code and the estimator block that need the `sionna` extra."""

import runpy
import sys

import numpy as np
import pytest
import sionna.phy
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.ofdm import (
    BaseChannelEstimator,
    LSChannelEstimator,
    PilotPattern,
    ResourceGrid,
    ResourceGridMapper,
)
from sionna.phy.utils import ebnodb2no

import unfolded
from tests.support import NO_WANDB, ROOT, SMALL, close, composed, small_link
from unfolded import InputError, make_link, make_receiver, read_results, score
from unfolded.links.coding import snr_offset_db

SLOT = {"guard_tones": [3, 4], "dc_null": True, "subcarriers": 56, "users": 4}


def resource_grid(**changes):
    settings = {
        "num_tx": 2,
        "num_streams_per_tx": 2,
        "cyclic_prefix_length": 3,
        "num_guard_carriers": (3, 4),
        "dc_null": True,
        "pilot_pattern": "kronecker",
        "pilot_ofdm_symbol_indices": [1, 4],
    }
    sionna.phy.config.seed = 0
    return ResourceGrid(6, 56, 120e3, **settings | changes)


def through_sionna(grid, noise=0.01, blocks=4, **settings):
    """Our channels and symbols, mapped by Sionna. Gives y, and h as an estimator returns it."""
    _, truth = small_link("mimo_uplink", **SLOT, antennas=8, **settings).draw(blocks, 0.0)
    symbols = truth.symbols.reshape(blocks, 2, 2, -1).repeat(1, 1, 1, 2)
    sent = ResourceGridMapper(grid)(symbols[..., : grid.num_data_symbols])
    channel = truth.channels["end_to_end"].transpose(1, 2).unflatten(2, (2, 2))[:, None]
    y = unfolded.Random(1).normal(blocks, 1, 8, 6, 56) * noise**0.5
    used = grid.effective_subcarrier_ind
    y[..., used] += (channel * sent[:, None, None][..., used]).sum((3, 4))
    return y, channel


def test_the_block_has_sionnas_shapes_and_beats_its_least_squares():
    grid = resource_grid()
    y, channel = through_sionna(grid)
    errors = []
    for estimator in (
        LSChannelEstimator(grid, "lin"),
        unfolded.sionna_estimator(grid, data_aided=False),
        unfolded.sionna_estimator(grid),
    ):
        found, variance = estimator(y, 0.01)
        assert isinstance(estimator, BaseChannelEstimator) and found.shape == channel.shape
        errors.append((found - channel).abs().square().mean())
    assert errors[2] < errors[1] / 1.5 and errors[1] < errors[0] / 2
    assert variance.shape == channel.shape and 0.5 < variance.mean() / errors[2] < 2


def test_the_block_takes_any_scale_several_receivers_and_noise_by_antenna():
    grid = resource_grid()
    y, _ = through_sionna(grid, blocks=2)
    estimator = unfolded.sionna_estimator(grid, data_aided=False)
    wanted, scale = estimator(y, 0.01), 1e-6 * torch.arange(1.0, 9).expand(1, 2, 8)
    found = estimator(y.transpose(0, 1) * scale[..., None, None], 0.01 * scale**2)
    scale = scale[..., None, None, None, None]
    close((found[0] / scale).transpose(0, 1), wanted[0], 1e-2)
    close((found[1] / scale**2).transpose(0, 1), wanted[1], 0.1)
    with pytest.warns(unfolded.SettingsWarning, match="nothing at all"):
        assert all(part.isfinite().all() for part in estimator(0 * y, 0.0))
    with pytest.raises(InputError, match="y is"):
        estimator(y[..., 1:], 0.01)
    with pytest.raises(InputError, match="no is"):
        estimator(y, torch.ones(3))


def test_a_grid_whose_pilots_cannot_give_each_channel_is_refused_by_name():
    mask = np.zeros((2, 2, 6, 48), bool)
    mask[:, :, 1] = True
    overlapping = PilotPattern(mask, np.ones((2, 2, 48), np.complex64))
    for pattern, name in (("empty", "EmptyPilotPattern"), (overlapping, "turns")):
        with pytest.raises(InputError, match=name):
            unfolded.sionna_estimator(resource_grid(pilot_pattern=pattern))


def test_the_block_takes_pilots_that_are_scattered_among_the_data():
    mask = np.zeros((2, 2, 6, 48), bool)
    mask[:, :, 1, ::2] = mask[:, :, 4, 1::2] = True
    turns = np.tile(np.eye(4, dtype=np.complex64) * 2, 12).reshape(2, 2, 48)
    grid = resource_grid(pilot_pattern=PilotPattern(mask, turns))
    y, channel = through_sionna(grid, delay_spread_ns=25)
    ours, theirs = (
        (estimator(y, 0.01)[0] - channel).abs().square().mean()
        for estimator in (unfolded.sionna_estimator(grid), LSChannelEstimator(grid, "lin"))
    )
    assert ours < theirs / 2
    # A stream has every eighth tone, on which the usual spread's late paths alias.
    estimator = unfolded.sionna_estimator(grid)
    with pytest.warns(unfolded.SettingsWarning, match="too far apart"):
        estimator(through_sionna(grid)[0], 0.01)
    assert not estimator.is_reliable.any()


def test_ls_linear_is_sionnas_linear_interpolation():
    link = small_link("mimo_uplink", **SLOT | {"dc_null": False, "guard_tones": [4, 4]})
    observation, _ = link.draw(2, 10.0)
    mask = np.isin(np.arange(6), [1, 4])[:, None] & np.ones((4, 1, 6, 48), bool)
    pattern = PilotPattern(mask, observation.pilots[0, :, None, [1, 4]].flatten(2))
    layout = {"dc_null": False, "num_guard_carriers": (4, 4), "pilot_pattern": pattern}
    grid = resource_grid(num_tx=4, num_streams_per_tx=1, **layout)
    y = torch.fft.fftshift(torch.fft.fft(observation.samples, norm="ortho"), -1)[:, None]
    wanted = LSChannelEstimator(grid, "lin")(y, 0.1)[0][:, 0, :, :, 0].transpose(1, 2)
    close(make_receiver("ls_linear")(observation)[0].channels["end_to_end"], wanted, 1e-4)


@pytest.mark.parametrize("profile", ["umi", "uma", "cdl_c"])
def test_a_seed_fixes_sionnas_channels_and_leaves_its_generators_alone(profile):
    def channel(link, **keys):
        return link.draw(2, 0.0, **keys)[1].channels["end_to_end"]

    link, sionna.phy.config.seed = small_link("mimo_uplink", profile=profile), 7
    states = torch.get_rng_state(), sionna.phy.config.torch_rng().get_state()
    first, other = channel(link), channel(link, split="train")
    assert torch.equal(first, channel(link)) and not torch.equal(first, other)
    assert torch.equal(other, channel(link.replace(), split="train"))
    assert torch.equal(states[0], torch.get_rng_state()) and sionna.phy.config.seed == 7
    assert torch.equal(states[1], sionna.phy.config.torch_rng().get_state())


@pytest.mark.parametrize(("profile", "share"), [("cdl_b", 1 / 4), ("cdl_d", 1 / 4), ("umi", 1 / 2)])
def test_users_move_at_the_stated_speed(profile, share):
    """A level ray's mean square Doppler shift is this share of the largest one's square. It is a
    half for level motion, and a quarter for Sionna's directions in space."""
    link = small_link("mimo_uplink", profile=profile, speed_km_h=100, antennas=1)
    channel = link.draw(100, 0.0)[1].channels["end_to_end"]
    change, energy = (x.abs().square().mean() for x in (channel.diff(dim=3), channel))
    largest = 100 / 3.6 / 3e8 * 2.6e9 * (1 + 3 / 32) / 120e3
    assert change / energy / (2 * np.pi * largest) ** 2 == pytest.approx(share, rel=0.25)


@pytest.mark.parametrize("training", ["superimposed", "multiplexed"])
def test_a_frames_overlap_counts_for_its_neighbours(training):
    changes = {"training": training, "multiplexed_pilots": 4, "code_rate": 0.5, "snr_as": "ebno"}
    links = [small_link("ofdma_uplink", overlap=overlap, **changes) for overlap in (0, 2, 5)]
    for link in links:
        observation, truth = link.draw(1, 60.0)
        goodput = score(make_receiver("perfect_csi")(observation, truth)[-1], truth)["goodput"]
        assert goodput == pytest.approx(1 if training == "superimposed" else 7 / 8)
        own = slice(link.overlap, link.symbols - link.overlap)
        users = link.emissions(50, 0.0).values()
        sent = sum(x[:, own, -64:].abs().square().sum() for x in users) / 50 * (1 + 15 / 64)
        per_bit = sent / truth.messages.numel() / observation.noise_variance
        assert 10 * per_bit.log10() == pytest.approx(60, abs=0.03)


def test_the_leaderboard_experiment_has_the_benchmarks_noise_and_codewords():
    link = make_link(**composed("evaluate", "experiment=umi_leaderboard")["link"])
    grid = ResourceGrid(
        14, 624, 15e3, 4, 1, 44, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
    )
    close(link.noise_variance(torch.tensor(3.0)), ebnodb2no(3.0, 4, 0.6, grid), 1e-5)
    assert (link.channel_code.message_bits, link.channel_code.length) == (5990, 9984)


@pytest.mark.parametrize("name", SMALL)
def test_every_link_decodes_at_high_snr_and_fails_at_low(name):
    link = small_link(name, code_rate=0.5)
    found = {}
    for snr_db in (-20.0, 40.0):
        observation, truth = link.draw(6, snr_db)
        found[snr_db] = score(make_receiver("genie")(observation, truth)[0], truth)
    assert (found[-20]["bler"], found[-20]["goodput"], found[40]["bler"]) == (1, 0, 0)
    bits = truth.bits[0].numel()
    assert found[40]["goodput"] == pytest.approx(0.5 * bits / np.prod(link.grid), rel=0.01)
    uncoded = small_link(name).draw(6, 40.0)[1].channels["end_to_end"]
    assert torch.equal(uncoded, truth.channels["end_to_end"])


@pytest.mark.parametrize("name", SMALL)
def test_eb_over_n0_is_what_the_sources_send_for_each_bit(name):
    link = small_link(name, snr_as="ebno", code_rate=0.5)
    observation, truth = link.draw(200, 60.0)
    sent = link.operator(observation).by_antenna(link.operator(observation).transmit(truth.symbols))
    energy = sent[:, :, 0].abs().square().sum((2, 3)).mean(0)
    # The operator's other paths are the relays'.
    sources = {"sfbc_relay": slice(2), "ofdma_uplink": slice(None), "mimo_uplink": slice(None)}
    energy = energy[sources.get(name, slice(1))].sum() * (1 + link.cyclic_prefix / link.grid[1])
    energy /= link.relay_gain**2 if name == "mobile_relay" else 1
    found = energy / (truth.bits[0].numel() * 0.5) / observation.noise_variance[0]
    assert float(found) == pytest.approx(1e6, rel=0.03)


def test_decoding_with_early_stops_equals_sionnas_twenty_iterations():
    link = make_link("multi_relay", code_rate=0.5)
    observation, truth = link.draw(150, 8.0)
    llr = make_receiver("perfect_csi")(observation, truth)[0].llr
    decoder = LDPC5GDecoder(LDPC5GEncoder(128, 256, 2), num_iter=20)
    wanted = (decoder(llr.flatten(1)) == truth.messages[:, 0]).all(1)
    assert torch.equal((link.channel_code.decode(llr) == truth.messages).all(2)[:, 0], wanted)
    assert 20 < wanted.sum() < 130


def test_weights_work_alike_under_either_convention():
    links = small_link("multi_relay"), small_link("multi_relay", snr_as="ebno")
    receiver = make_receiver("vi", weights="pretrained", link=links[0])
    levels = 10 + snr_offset_db(links[1]), 10
    close(*(receiver(x.draw(4, at)[0])[-1].llr for x, at in zip(links, levels, strict=True)), 1e-3)


def test_the_command_stores_block_errors_and_goodput_with_intervals(cli, tmp_path):
    keys = ["link.subcarriers=32", "link.pilots=8", "link.code_rate=0.5", "link.snr_as=ebno"]
    cli("evaluate", *keys, "snr_db=10", "blocks=60", "out=run", NO_WANDB)
    rows = {row.metric: row for row in read_results(tmp_path / "run/results.csv")}
    bler, goodput = rows["bler"], rows["goodput"]
    assert 0 < bler.ci_low < bler.value < bler.ci_high < 1
    assert (goodput.value, goodput.ci_low) == pytest.approx((1 - bler.value, 1 - bler.ci_high))
    assert unfolded.plot(rows.values(), metric="bler").axes[0].get_xlabel() == "Eb/N0 (dB)"
    cli("simulate", *keys, "snr_db=40", "blocks=3", "output=sent.npz")
    cli("detect", *keys, "input=sent.npz", "output=found.npz")
    assert np.array_equal(np.load("sent.npz")["messages"], np.load("found.npz")["messages"])


def test_a_coded_point_runs_until_it_has_enough_wrong_codewords():
    link = make_link("multi_relay", subcarriers=64, code_rate=0.3)
    rows = unfolded.evaluate(link, "perfect_csi", snr_db=13, stop={"width": 1.0})
    (bler,) = (row for row in rows if row.metric == "bler")
    assert bler.value * bler.blocks >= 100 and bler.blocks > link.batch_size


def test_a_links_own_key_of_that_name_is_left_to_it():
    class Own(type(make_link("multi_relay"))):
        code_rate: float = 0.1

    assert Own().draw(1, 0.0)[1].messages is None


def test_the_benchmarks_system_runs_and_ours_beats_sionnas_lmmse(monkeypatch, capsys):
    small = "--slots 2 --ebno 5 --subcarriers 24 --lmmse --fitted 16"
    monkeypatch.setattr(sys, "argv", ["example", *small.split()])
    found = runpy.run_path(str(ROOT / "examples/sionna_benchmark.py"))["curves"]
    assert found["ours, with data"][0][0] < found["LMMSE"][0][0] < found["LS, linear"][0][0]
    assert "less true channel" in capsys.readouterr().out


def test_without_sionna_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    for call in (
        lambda: make_link("multi_relay", code_rate=0.5),
        lambda: make_link("mimo_uplink", profile="umi"),
        lambda: unfolded.sionna_estimator(None),
        lambda: unfolded.sionna_receiver(None),
    ):
        with pytest.raises(InputError, match=r"pip install 'unfolded-relay\[sionna\]'"):
            call()


@pytest.mark.parametrize("model", ["D", "E"])
def test_lines_of_sight_and_exact_delays_are_sionnas(model):
    from sionna.phy.channel import cir_to_time_channel
    from sionna.phy.channel.tr38901 import TDL

    sionna.phy.config.seed, rate, steps = 0, 1e7, 12
    theirs = TDL(model, 100e-9, 3e9, min_speed=30.0, max_speed=30.0)(4000, steps, 1e4)
    link = make_link("sfbc_relay", profile=f"tdl_{model.lower()}", path_delays="exact")
    hop = link.hop(1, (30.0 * 3e9 / 299792458 / 1e4,), steps)
    ours = hop.draw(unfolded.Random(0), 4000).numpy()
    first = int(hop.powers.argmax())
    peer = cir_to_time_channel(rate, *theirs, -first, hop.taps - first - 1)
    peer = peer[:, 0, 0, 0, 0].mT.numpy()

    def statistics(taps):
        now, line = taps[..., 0], taps[:, first]
        power = np.abs(line[:, 0]) ** 2
        turning = np.mean(line * line[:, :1].conj(), 0)
        return np.r_[(now.T @ now.conj()).ravel() / len(now), turning, power.std()]

    assert np.abs(statistics(ours) - statistics(peer)).max() < 0.02
