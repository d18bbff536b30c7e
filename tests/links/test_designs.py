"""A design spends what the paper's does, and receivers see it through the operator."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import PAIRS, SMALL, close, odd_design, run, small_link
from unfolded import InputError, make_link, make_receiver, score
from unfolded.links.emissions import peak_ratios_db

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")

CASES = [
    *((name, {}) for name in SMALL),
    ("multi_relay", {"xi": 1.0, "relay_powers": [0.2, 0.9]}),
    ("mobile_relay", {"source_training_power": 0.4, "relay_power": 3.0}),
    ("sfbc_relay", {"scenario": 2, "relay_csi": "perfect"}),
    ("ofdma_uplink", {"training": "multiplexed", "multiplexed_pilots": 4}),
    ("single_carrier_relay", {"placement": "first_slot", "relay_snr_db": 3.0}),
    ("mimo_uplink", {"training": "superimposed", "guard_tones": [3, 2], "dc_null": True}),
]


def powers(link, blocks, snr_db):
    return {
        node: np.mean(np.abs(samples.numpy()) ** 2)
        for node, samples in link.emissions(blocks, snr_db).items()
    }


@pytest.mark.parametrize("snr_db", [3.0, 25.0])
@pytest.mark.parametrize(("name", "changes"), CASES, ids=str)
def test_each_node_sends_the_papers_power(name, changes, snr_db):
    # With the small link's 8 pilots, the relay's own channel error would take 3 % off its power.
    link = small_link(name, **changes, **{"subcarriers": 256} if name == "sfbc_relay" else {})
    blocks = 100_000 // int(np.prod(link.grid))
    paper = powers(link, blocks, snr_db)
    assert len(paper) >= 2
    for designed in (link.replace(design={}), odd_design(link)):
        assert powers(designed, blocks, snr_db) == pytest.approx(paper, rel=0.02)


@given(st.sampled_from(["multi_relay", "mobile_relay"]), st.integers(0, 31), st.floats(0.05, 0.95))
def test_no_power_hides_in_a_pulse_or_in_the_prefix(name, delay, share):
    link = small_link(name)
    shape = link.design_start["pilot_shape"].shape
    pulse = np.broadcast_to(np.exp(2j * np.pi * delay * np.arange(shape[-1]) / shape[-1]), shape)
    designed = link.replace(design={"pilot_shape": 7 * pulse, "pilot_share": share})
    found, wanted = (powers(each, 400, 20.0)["source"] for each in (designed, link))
    assert found == pytest.approx(wanted, rel=0.03)


def test_the_emitted_samples_are_those_that_reach_the_destination():
    link = odd_design(small_link("mobile_relay"))
    sent = link.emissions(2, 120.0, precision="double")["relay"].numpy()
    observation, truth = link.draw(2, 120.0, precision="double")
    taps, prefix = truth.channels["rd"].numpy(), link.cyclic_prefix
    wanted = sum(taps[:, n] * np.roll(sent, n, 1)[:, prefix:] for n in range(taps.shape[1]))
    close(observation.samples[:, 0], wanted, 1e-4)


@pytest.mark.parametrize("name", SMALL)
def test_noise_bits_bandwidth_and_channels_stay_the_papers(name):
    link = small_link(name)
    (old, before), (new, after) = (x.draw(3, 12.0) for x in (link, odd_design(link)))
    assert torch.equal(old.noise_variance, new.noise_variance)
    assert old.samples.shape == new.samples.shape
    if name == "mimo_uplink":
        assert after.bits.numel() * 4 == before.bits.numel() * 6
    else:
        assert torch.equal(before.bits, after.bits)
        key = "sd" if name == "sfbc_relay" else "end_to_end"
        assert torch.equal(before.channels[key], after.channels[key])


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in ("mobile_relay", "ofdma_uplink", "single_carrier_relay")),
        ("sfbc_relay", {}),
        ("mimo_uplink", {"training": "superimposed"}),
    ],
)
def test_a_design_starts_as_the_papers(name, changes):
    link = small_link(name, **changes)
    found, wanted = (x.draw(2, 10.0, precision="double") for x in (link.replace(design={}), link))
    close(found[0].samples, wanted[0].samples, 1e-2 if name == "mimo_uplink" else 1e-5)


def test_on_multi_relay_it_starts_with_the_papers_tones_and_powers():
    link = make_link("multi_relay")
    start = link.replace(design={}).transmitter(torch.ones(1, dtype=torch.float64))
    close(start["data_amplitudes"], link.data_amplitudes)
    close(start["pilots"].abs(), link.scale * (np.arange(128) % 8 == 0))


@pytest.mark.parametrize(("name", "receiver"), PAIRS)
def test_a_receiver_decodes_a_design_or_refuses_it_by_name(name, receiver):
    link = odd_design(small_link(name, receiver, modulation="qpsk"))
    blocks = link.draw(4 if name == "mimo_uplink" else 24, 35.0)
    if receiver in ("soft", "adaptive", "lmmse", "genie", "perfect_csi"):
        # A slot this small tells `adaptive` little of its prior. Guessing would give 0.5.
        limit = {"lmmse": 0.3, "adaptive": 0.15}.get(receiver, 0.06)
        assert score(run(make_receiver(receiver), *blocks)[-1], blocks[1])["ber"] < limit
    else:
        with pytest.raises(InputError, match=f"receiver={receiver} .* link.design"):
            run(make_receiver(receiver), *blocks)


def test_peak_ratios_of_signals_that_have_a_closed_form():
    time = torch.arange(16.0)
    one, other = (torch.exp(2j * torch.pi * tone * (time + 0.5) / 16) for tone in (3, -5))
    # Two equal tones peak at twice their mean power, here between two samples.
    found = peak_ratios_db(torch.stack([one, one + other]), 16)
    assert found.tolist() == pytest.approx([0, 10 * np.log10(2)], abs=1e-4)


def test_a_design_survives_copies_and_other_statistics():
    link = odd_design(small_link("multi_relay"))
    wanted = link.draw(1, 10.0)[0].pilots
    for other in (copy.deepcopy(link), pickle.loads(pickle.dumps(link)), link.with_doppler(2)):
        assert other.design == link.design and torch.equal(other.draw(1, 10.0)[0].pilots, wanted)
    assert link != odd_design(small_link("multi_relay"), 1)
    assert link.replace(design=None) == small_link("multi_relay")


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"pilot_shar": 0.1}, "Did you mean 'pilot_share'"),
        ({"pilot_share": 1.5}, "between 0 and 1"),
        ({"pilot_share": 0.1j}, "between 0 and 1"),
        ({"data_shape": float("nan")}, "finite and positive"),
        ({"data_shape": [1, 2]}, r"shape \(2,\)"),
        ({"data_shape": [[1], [1, 2]]}, "numbers by name"),
        ({"pilot_share": "half"}, "numbers by name"),
        ("missing.pt", "no such file"),
        (3, "expected a weights file"),
        (make_receiver("soft"), "this soft has none"),
    ],
)
def test_a_bad_design_is_refused(design, message):
    with pytest.raises(InputError, match=message):
        make_link("multi_relay", design=design)
