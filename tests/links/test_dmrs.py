"""5G's reference signals on `mimo_uplink`, and that link's offsets."""

import numpy as np
import pytest
import torch

import unfolded
from unfolded import InputError

SMALL = {"subcarriers": 48, "cyclic_prefix": 4, "antennas": 8}


def dmrs_link(**keys):
    return unfolded.make_link("mimo_uplink", training="dmrs", **SMALL | keys)


@pytest.mark.parametrize(
    ("kind", "length", "ports", "empty"),
    [(1, 1, [0, 1, 3], 2), (1, 2, [1, 4, 7], 2), (2, 1, [0, 1], 1), (2, 2, [3, 5, 11], 3)],
)
def test_the_pattern_is_sionnas(kind, length, ports, empty):
    nr = pytest.importorskip("sionna.phy.nr")
    keys = {"dmrs_type": kind, "dmrs_length": length, "dmrs_ports": ports}
    link = dmrs_link(users=len(ports), pilot_symbols=[2], dmrs_empty_groups=empty, **keys)
    theirs = []
    for port in ports:
        config = nr.PUSCHConfig()
        config.dmrs.config_type, config.dmrs.length = kind, length
        config.dmrs.dmrs_port_set, config.dmrs.num_cdm_groups_without_data = [port], empty
        theirs.append(config.dmrs_grid[0].T)
    # The sequence is our own, so compare what the ports do to it.
    ours, theirs = (x[:, None] * x.conj() for x in (link.pilot_grid, np.array(theirs)))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    np.testing.assert_array_equal(link.has_data, ~config.dmrs_mask.T)


@pytest.mark.parametrize("name", ["adaptive", "soft", "lmmse+ep"])
def test_receivers_work_with_data_between_the_pilots(name):
    link = dmrs_link(users=2, dmrs_type=2, dmrs_empty_groups=1, modulation="qpsk")
    observation, truth = link.draw(2, 15.0)
    assert link.symbol_count == 2 * (12 * 48 + 2 * 32)
    assert np.mean(abs(link.pilot_grid) ** 2 + link.has_data) == pytest.approx(1)
    with torch.no_grad():
        scores = unfolded.score(unfolded.make_receiver(name)(observation)[-1], truth)
    assert scores["ber"] < 0.01 and scores["nmse_db"] < -20


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"users": 5}, "dmrs_ports below 4"),
        ({"users": 2, "dmrs_ports": [1, 1]}, "different link.dmrs_ports"),
        ({"users": 3, "dmrs_empty_groups": 1}, "from 2 to 2"),
        ({"dmrs_length": 2, "pilot_symbols": [2, 3]}, "must differ"),
        ({"dmrs_length": 2, "pilot_symbols": [13]}, "lie below"),
    ],
)
def test_impossible_layouts_are_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        dmrs_link(**keys)


@pytest.mark.parametrize("offset", [{"timing_offset": 3}, {"frequency_offset": 0.02}], ids=str)
def test_the_true_channel_explains_the_samples_under_offsets(offset):
    link = dmrs_link(users=2, **offset)
    observation, truth = link.draw(4, 80.0)
    operator = link.operator(observation)
    expected = operator.apply(operator.response_of(truth.channels), truth.symbols)
    # What is left is the interference between tones.
    assert (operator.received - expected).norm() < 0.04 * expected.norm()
