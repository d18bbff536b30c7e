from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import INTERPOLATING, PAIRS, run, small_link
from unfolded import make_link, make_receiver
from unfolded.links.blocks import take
from unfolded.receivers import RECEIVERS
from unfolded.training.losses import deep_loss

EXTREMES = {
    "multi_relay": {"doppler_sr": 0, "doppler_rd": 0, "taps_sr": [1], "taps_rd": [1]},
    "mobile_relay": {"doppler_source_hz": 0, "doppler_relay_hz": 0, "taps_sr": 1, "taps_rd": 1},
    "sfbc_relay": {"profile": "uniform", "taps": 1},
    "ofdma_uplink": {"doppler_hz": 0, "taps": 1, "users": 1},
    "single_carrier_relay": {"taps": 1, "relays": 1, "data_blocks": 1, "training_blocks": 1},
    "mimo_uplink": {
        "users": 3,
        "antennas": 1,
        "speed_km_h": 0,
        "clusters": 1,
        "pilot_symbols": [0],
    },
}
taps = st.integers(1, 3)
SETTINGS = {
    "multi_relay": {
        "doppler_sr": st.floats(0, 1),
        "xi": st.floats(0, 1),
        "taps_sr": st.tuples(taps, taps),
    },
    "mobile_relay": {
        "doppler_relay_hz": st.floats(0, 3000),
        "taps_rd": taps,
        "relay_gain": st.floats(0.1, 3),
        "training": st.sampled_from(["optimal", "random"]),
    },
    "sfbc_relay": {
        "scenario": taps,
        "pilot_spacing": st.sampled_from([2, 4, 8]),
        "relay_csi": st.sampled_from(["estimated", "perfect"]),
    },
    "ofdma_uplink": {
        "doppler_hz": st.floats(0, 2e4),
        "taps": taps,
        "pilot_power": st.floats(1e-4, 10),
        "vary_within_symbol": st.booleans(),
    },
    "single_carrier_relay": {
        "relays": taps,
        "relay_snr_db": st.floats(-20, 80),
        "data_blocks": taps,
    },
    "mimo_uplink": {
        "users": st.integers(1, 5),
        "antennas": st.integers(1, 6),
        "speed_km_h": st.floats(0, 3000),
        "dc_null": st.booleans(),
        "guard_tones": st.tuples(st.integers(0, 9), st.integers(0, 9)),
    },
}


def assert_finite(name, observation, truth):
    receivers = [make_receiver(name)]
    if RECEIVERS[name].trainable:
        receivers.append(
            make_receiver(name, iterations=min(RECEIVERS[name].default_iterations, 3)).unfold()
        )
    for receiver in receivers:
        estimates = run(receiver, observation, truth)
        for estimate in estimates:
            for part in (
                estimate.symbols,
                estimate.variance,
                estimate.llr,
                *estimate.channels.values(),
            ):
                assert part.isfinite().all()
        if receiver.is_unfolded:
            deep_loss(estimates, truth, "both", 1).backward()
            for key, parameter in receiver.named_parameters():
                assert parameter.grad is None or parameter.grad.isfinite().all(), key


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(("link", "name"), PAIRS)
def test_finite_at_the_extremes(link, name, precision):
    for changes in ({}, EXTREMES[link]):
        observation, truth = small_link(link, name, **changes).draw(
            4, torch.tensor([-20.0, 80, -20, 80]), precision=precision
        )
        silent = torch.tensor([1, 1, 0, 0]).reshape(4, *[1] * (observation.samples.dim() - 1))
        observation = replace(observation, samples=observation.samples * silent)
        assert_finite(name, observation, truth)
        nothing = replace(
            observation, samples=0 * observation.samples, pilots=0 * observation.pilots
        )
        assert_finite(name, nothing, truth)


@pytest.mark.parametrize(("link", "name"), PAIRS)
@settings(max_examples=6)
@given(data=st.data())
def test_finite_over_the_settings(link, name, data):
    modulation = st.sampled_from(["bpsk", "qpsk", "8psk", "16qam", "64qam"])
    changes = data.draw(st.fixed_dictionaries(SETTINGS[link] | {"modulation": modulation}))
    if name in INTERPOLATING and link == "multi_relay":
        changes["xi"] = max(changes["xi"], 0.8)
    precision = data.draw(st.sampled_from(["single", "double"]))
    batch = small_link(link, name, **changes).draw(
        1, data.draw(st.floats(-20, 80)), precision=precision
    )
    assert_finite(name, *batch)


class LargestTensor(TorchDispatchMode):
    values = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if torch.is_tensor(result):
            self.values = max(self.values, result.numel())
        return result


@pytest.mark.parametrize("name", ["vi", "soft"])
def test_memory_grows_in_proportion_to_the_subcarriers(name):
    largest = []
    for size in (128, 2048):
        with LargestTensor() as watcher:
            link = make_link("multi_relay", subcarriers=size, pilots=size // 8, doppler_sr=0.049)
            make_receiver(name, iterations=1)(link.draw(2, 20.0)[0])
        largest.append(watcher.values)
    assert largest[1] <= 17 * largest[0]


def test_a_channel_estimate_too_ill_conditioned_for_single_precision_stays_finite():
    batch = make_link("multi_relay").draw(1024, 30.0, step=6)
    assert_finite("ls", *(take(part, slice(861, 862)) for part in batch))
