"""The receiver and the estimator on Sionna's 5G NR uplink, held against Sionna's own blocks."""

import json
import runpy
import sys

import pytest
import sionna.phy
import torch
from sionna.phy import channel, nr

import unfolded
from tests.support import ROOT
from unfolded import InputError, SettingsWarning
from unfolded.interop.pusch import as_codewords, on_grid
from unfolded.interop.transport import TransportDecoder

EXAMPLE = str(ROOT / "examples/pusch_bler.py")
example = runpy.run_path(EXAMPLE)
transmitter_of, fading = example["transmitter_of"], example["fading"]


def send(transmitter, slots, no, antennas=4):
    """The bits, y, and the channel of each layer."""
    sionna.phy.config.seed, grid = 0, transmitter.resource_grid
    x, bits = transmitter(slots)
    model = fading(grid.num_tx, antennas, (50, 50))
    y, h = channel.OFDMChannel(model, grid, return_channel=True)(x, no)
    return bits, y, example["precoded"](transmitter, h)


@pytest.mark.parametrize(
    ("ports", "prbs", "code_blocks"),
    [([[0], [2]], 4, 1), ([[0, 1], [2, 3]], 4, 1), ([[0, 1]], 29, 3)],
)
def test_the_bits_come_back_as_sionnas_receiver_returns_them(ports, prbs, code_blocks):
    transmitter = transmitter_of(ports, prbs)
    assert transmitter._tb_encoder.num_cbs == code_blocks
    bits, y, _ = send(transmitter, 2, 0.01, antennas=8)
    receiver = unfolded.sionna_receiver(transmitter, 1, return_tb_crc_status=True)
    wanted = nr.PUSCHReceiver(transmitter, return_tb_crc_status=True)(y, 0.01)
    for ours, theirs in zip(receiver(y, 0.01), wanted, strict=True):
        assert torch.equal(ours, theirs) and ours.dtype == theirs.dtype
    assert torch.equal(wanted[0], bits) and not receiver.passed_in_round.any()
    assert receiver.is_reliable.tolist() == [[True], [True]]


@pytest.mark.parametrize(
    ("table", "index", "precision"), [(1, 5, "double"), (1, 20, "single"), (2, 21, "single")]
)
def test_other_constellations_and_a_part_of_a_slot(table, index, precision):
    config = nr.PUSCHConfig(mapping_type="B", symbol_allocation=[3, 9])
    config.tb.mcs_table, config.tb.mcs_index = table, index
    sionna.phy.config.seed, transmitter = 0, nr.PUSCHTransmitter(config, precision=precision)
    x, bits = transmitter(2)
    found = unfolded.sionna_receiver(transmitter)(channel.AWGN(precision=precision)(x, 1e-3), 1e-3)
    assert torch.equal(found, bits) and found.dtype == bits.dtype


def test_samples_in_time_are_demodulated():
    sionna.phy.config.seed, transmitter = 0, transmitter_of([[0], [2]], 12, "time")
    grid, (x, bits) = transmitter.resource_grid, transmitter(2)
    link = channel.TimeChannel(
        fading(2, 4), grid.bandwidth, grid.num_time_samples, l_min=-4, l_max=6
    )
    receiver = unfolded.sionna_receiver(transmitter, input_domain="time", l_min=-4)
    y = link(x, 0.01)
    assert torch.equal(receiver(y, 0.01), bits)
    with pytest.raises(InputError, match="or more samples"):
        receiver(y[..., :100], 0.01)


def test_rounds_win_blocks_and_lose_none():
    transmitter = transmitter_of([[0], [2]], 4)
    bits, y, _ = send(transmitter, 24, 0.45)
    before = (unfolded.sionna_receiver(transmitter)(y, 0.45) == bits).all(2)
    receiver = unfolded.sionna_receiver(transmitter, 2, return_tb_crc_status=True)
    found, passed = receiver(y, 0.45)
    after = (found == bits).all(2)
    assert after[before].all() and after.sum() >= before.sum() + 4
    assert torch.equal(passed, after) and torch.equal(receiver.passed_in_round == 0, before)


def noisy_codewords(amplitudes):
    """Two users' code blocks of unequal lengths, as LLRs of BPSK at these amplitudes."""
    sionna.phy.config.seed = 0
    encoder = nr.TBEncoder(8456, 16004, 0.53, 4, n_rnti=[1, 2], n_id=[3, 4])
    assert len(set(encoder.cw_lengths)) == 2
    bits = sionna.phy.mapping.BinarySource()([len(amplitudes), 2, encoder.k])
    signs, amplitudes = 2 * encoder(bits) - 1, torch.tensor(amplitudes)[:, None, None]
    noise = torch.randn(signs.shape, generator=torch.Generator().manual_seed(0))
    return encoder, signs, 2 * amplitudes * (amplitudes * signs + noise)


def test_decoding_with_early_stops_equals_sionnas():
    encoder, _, llr = noisy_codewords([1.0, 1.2, 2.0])
    bits, passed = nr.TBDecoder(encoder)(llr)
    found = TransportDecoder(encoder).decode(llr, None)
    assert torch.equal(found.round == 0, passed) and 0 < passed.sum() < 6
    assert torch.equal(found.bits, bits)


def test_the_detector_is_told_what_the_decoder_adds():
    encoder, signs, llr = noisy_codewords([1.05, 2.0])
    told = []

    def detect(priors):
        told.append(priors)
        return 10 * signs * torch.tensor([1, -1])[:, None, None]

    assert TransportDecoder(encoder).decode(llr, detect, 5).round.tolist() == [[1, 1], [0, 0]]
    ((failed, known),) = told
    assert (known * signs[1] > 20).all() and failed.abs().max() <= 8
    assert ((failed + llr[0]) * signs[0] < 0).sum() < 0.9 * (llr[0] * signs[0] < 0).sum()
    # Extrinsic LLRs owe next to nothing to the noise on their own bit.
    assert torch.corrcoef((torch.stack([failed, llr[0]]) * signs[0]).flatten(1))[0, 1].abs() < 0.1


def test_priors_land_where_sionna_maps_their_bits():
    transmitter = transmitter_of([[0, 1], [2, 3]], 2)
    grid = transmitter.resource_grid
    has_data, count = ~grid.pilot_pattern.mask[0, 0].bool(), 2 * grid.num_data_symbols
    llr = torch.arange(2.0 * count * 4).view(1, 2, -1)
    placed = on_grid(llr, has_data, (1, 4, 14, 24, 4))
    wanted = transmitter._resource_grid_mapper(transmitter._layer_mapper(llr[..., 1::4] + 0j))
    assert torch.equal(placed[..., 1], wanted.real.flatten(1, 2) * has_data)
    assert torch.equal(as_codewords(placed, has_data, 2), llr)


def test_silence_gives_one_warning_and_passes_no_crc():
    transmitter = transmitter_of([[0], [2]], 4)
    bits, y, _ = send(transmitter, 3, 0.01)
    y[1] = 0
    receiver = unfolded.sionna_receiver(transmitter, 2)
    with pytest.warns(SettingsWarning, match="nothing at all") as caught:
        assert torch.equal(receiver(y, 0.01)[::2], bits[::2])
    assert len(caught) == 1 and receiver.is_reliable[:, 0].tolist() == [True, False, True]
    assert receiver.passed_in_round[1].tolist() == [-1, -1]


def test_bad_input_is_explained():
    transmitter = transmitter_of([[0], [2]], 4)
    for options, message in (
        ({"transmitter": transmitter.resource_grid}, "takes a PUSCHTransmitter"),
        ({"decoder_rounds": -1}, "whole number"),
        ({"decoder_rounds": 1.5}, "whole number"),
        ({"input_domain": "frequency"}, "input_domain"),
        ({"input_domain": "time"}, "needs l_min"),
        ({"weights": "missing.pt"}, "missing.pt"),
    ):
        with pytest.raises(InputError, match=message):
            unfolded.sionna_receiver(**{"transmitter": transmitter} | options)
    receiver, y = unfolded.sionna_receiver(transmitter), send(transmitter, 2, 0.1)[1]
    for given, message in (
        ((y[..., 1:], 0.1), "48 subcarriers"),
        ((y.real, 0.1), "complex"),
        ((y.transpose(0, 1), 0.1), "2 receivers"),
        ((y * torch.nan, 0.1), "NaN"),
        ((y, -10.0), "not dB"),
        ((y, torch.ones(3)), "no is"),
        ((y, None), "no must be"),
    ):
        with pytest.raises(InputError, match=message):
            receiver(*given)


@pytest.mark.parametrize("layout", example["LAYOUTS"])
def test_the_estimator_beats_sionnas_least_squares_on_any_dmrs(layout):
    ports, dmrs = example["LAYOUTS"][layout]
    transmitter = transmitter_of(ports, 6, **dmrs)
    _, y, h = send(transmitter, 2, 0.05, antennas=8)
    ours, stated = unfolded.sionna_estimator(transmitter.resource_grid)(y, 0.05)
    theirs, _ = nr.PUSCHReceiver(transmitter)._channel_estimator(y, torch.tensor(0.05))
    error = (ours - h).abs().square().mean()
    assert ours.shape == theirs.shape and error < (theirs - h).abs().square().mean() / 5
    assert 0.25 < error / stated.mean() < 3


def test_the_examples_quick_decoder_is_sionnas():
    code = sionna.phy.fec.ldpc.LDPC5GEncoder(500, 900)
    llr = 1.7 * torch.randn(8, 900, generator=torch.Generator().manual_seed(0)) - 1.5
    kinds = example["QuickDecoder"], example["LDPC5GDecoder"]
    quick, wanted = (kind(code, hard_out=False)(llr) for kind in kinds)
    assert torch.allclose(quick, wanted, atol=0.01)


def test_the_example_counts_goes_on_and_plots(monkeypatch, tmp_path):
    counts, picture = tmp_path / "counts.json", tmp_path / "curves.png"
    for slots in (1, 2):
        words = (
            f"example curves --prbs 2 --ebno -8 12 --slots {slots} --receivers ours exact".split()
        )
        monkeypatch.setattr(sys, "argv", [*words, f"--counts={counts}", f"--plot={picture}"])
        runpy.run_path(EXAMPLE, run_name="__main__")
    found = json.loads(counts.read_text())
    assert found["12.0"] == {"ours": [[0] * 3] * 2, "exact": [[0] * 3] * 2}
    assert found["-8.0"]["ours"] == [[2] * 3] * 2
