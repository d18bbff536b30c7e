"""`adaptive` on one antenna states its error, and notices samples that do not fit its link."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import RELAYS, small_link
from unfolded import SettingsWarning, make_link, make_receiver, score
from unfolded.unfolding.gradients import Backward


def receive(told, drawn, blocks, snr_db, seed=0, shift=0, weights=None):
    """The last estimate, the truth, each block's true and stated error, and the warnings."""
    observation, truth = drawn.draw(blocks, snr_db, seed)
    observation = replace(observation, link=told, samples=observation.samples.roll(shift, -1))
    with torch.no_grad(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SettingsWarning)
        found = make_receiver("adaptive", weights=weights, link=told)(observation)[-1]
    channel = found.channels["end_to_end"]
    assert found.channel_variance.shape == channel.shape
    error = (channel - truth.channels["end_to_end"][tuple(map(slice, channel.shape))]).abs() ** 2
    sums = [each.flatten(1).sum(1) for each in (error, found.channel_variance)]
    return found, truth, *sums, [str(each.message) for each in caught]


@pytest.mark.parametrize("weights", [None, "pretrained"])
@pytest.mark.parametrize("name", RELAYS)
def test_blocks_that_fit_pass_and_have_the_stated_error(name, weights):
    link = small_link(name)
    levels = torch.linspace(*link.snr_range_db, 120)
    found, _, error, stated, messages = receive(link, link, 120, levels, weights=weights)
    assert found.conditions["is_reliable"].dtype == torch.bool
    assert (~found.conditions["is_reliable"]).sum() <= 1 and not messages
    assert 1 / 3 < (error / stated).median() < 1.6


@pytest.mark.parametrize(("most", "shift"), [(4, 0), (0, -2)])
def test_a_window_that_is_off_is_found_and_named(most, shift):
    link = make_link("multi_relay")
    drawn = link.replace(timing_offset=most)
    found, truth, error, stated, messages = receive(link, drawn, 48, 30.0, shift=shift)
    assert len(messages) == 1 and "link.timing_offset" in messages[0]
    assert score(found, truth)["ber"] < 0.02 and error.sum() < 3 * stated.sum()
    offsets = truth.offsets.timing if most else shift
    assert (found.conditions["timing_offset"] == offsets).float().mean() > 0.9


def test_a_wrong_constellation_leaves_the_channel_of_the_pilots():
    link = make_link("multi_relay")
    found, truth, *_, messages = receive(link, link.replace(modulation="bpsk"), 24, 30.0)
    assert len(messages) == 1 and "link.modulation" in messages[0]
    taps = truth.channels["end_to_end"]
    assert (found.channels["end_to_end"] - taps).norm() < 0.4 * taps.norm()


@pytest.mark.parametrize("seed", range(8))
def test_it_is_never_confidently_wrong(seed):
    random, link = np.random.default_rng(seed), make_link("multi_relay")
    taps = random.integers(3, 6, 2).tolist()
    drawn = (
        link.replace(frequency_offset=random.uniform(0.3, 1.0)),
        link.replace(taps_sr=taps, taps_rd=(4, 3)),
        link.with_doppler(random.uniform(4, 8)),
        link.replace(modulation=str(random.choice(["bpsk", "8psk", "16qam", "64qam"]))),
    )[seed % 4]
    found, _, error, stated, _ = receive(link, drawn, 32, random.uniform(15, 30), seed)
    is_reliable = found.conditions["is_reliable"]
    assert error[is_reliable].sum() <= 3 * stated[is_reliable].sum()


def test_a_training_step_is_not_checked():
    observation, _ = small_link("multi_relay").draw(2, 10.0)
    with Backward().applied():
        found = make_receiver("adaptive")(observation)[-1]
    assert found.channel_variance is None and "is_reliable" not in found.conditions
