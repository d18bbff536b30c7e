import math

import pytest
import torch

from tests.support import PAIRS, SMALL, close, run, small_link
from unfolded import InputError, Value, make_receiver, score
from unfolded.links.blocks import take
from unfolded.receivers import RECEIVERS
from unfolded.training.losses import deep_loss

TRAINABLE = [(link, name) for link, name in PAIRS if RECEIVERS[name].trainable]


def set_to_classical(receiver):
    for value in receiver.learnables.values():
        if isinstance(value, Value) and value.is_unfolded:
            level = value.classical
            if value.kind == "fraction":
                level = math.log(level / (1 - level)) if level < 1 else 40
            elif value.kind == "positive":
                level = math.log(level) if level else -math.inf
            value.level.data.fill_(level)


@pytest.mark.parametrize(("link", "name"), TRAINABLE)
def test_unfolded_at_the_papers_settings_is_the_classical_receiver(link, name, monkeypatch):
    monkeypatch.setattr("unfolded.unfolding.values._LOG_LIMIT", math.inf)
    observation, _ = small_link(link, name).draw(4, 15.0, precision="double")
    depth = min(RECEIVERS[name].default_iterations, 2)
    classical, unfolded = (
        make_receiver(name, iterations=depth),
        make_receiver(name, iterations=depth).unfold(),
    )
    if name == "cnn" and link != "mimo_uplink":  # its network refines the linear MMSE estimate
        monkeypatch.setattr("unfolded.estimators.cnn.pilot_patterns", lambda _: None)
    assert not list(classical.parameters())
    set_to_classical(unfolded.double())
    for found, wanted in zip(unfolded(observation), classical(observation), strict=True):
        close(found.llr, wanted.llr, 1e-5)
        close(found.channels["end_to_end"], wanted.channels["end_to_end"], 1e-5)


# `adaptive` cuts some of its gradient's paths on purpose, and its own tests show that it learns.
@pytest.mark.parametrize(("link", "name"), [pair for pair in TRAINABLE if pair[1] != "adaptive"])
def test_the_gradient_of_every_value_matches_finite_differences(link, name):
    observation, truth = small_link(link, name).draw(2, 12.0, precision="double")
    receiver = (
        make_receiver(name, iterations=min(RECEIVERS[name].default_iterations, 2)).unfold().double()
    )
    generator = torch.Generator().manual_seed(0)
    for parameter in receiver.parameters():
        parameter.data += 0.05 * torch.randn(parameter.shape, generator=generator)

    def loss():
        return deep_loss(receiver(observation), truth, "both", 1)

    loss().backward()
    leaks = link in ("multi_relay", "mobile_relay")
    unused = set() if leaks else {"damping", "leakage", "echo_removal"}
    for key, parameter in receiver.named_parameters():
        if key.endswith("slope") or key.partition(".")[0] in unused:
            continue
        direction, original = (
            torch.randn(parameter.shape, generator=generator),
            parameter.data.clone(),
        )
        sides = []
        for step in (1e-5, -1e-5):
            parameter.data = original + step * direction.double()
            sides.append(loss().item())
        parameter.data = original
        slope = (parameter.grad * direction).sum().item()
        assert slope != 0, key
        assert slope == pytest.approx((sides[0] - sides[1]) / 2e-5, rel=1e-2, abs=2e-4), key


@pytest.mark.parametrize(("link", "name"), PAIRS)
def test_a_block_does_not_depend_on_its_batch(link, name):
    observation, truth = small_link(link, name).draw(
        5, torch.linspace(5, 25, 5), precision="double"
    )
    whole = run(make_receiver(name), observation, truth)[-1]
    alone = run(make_receiver(name), take(observation, slice(3, 4)), take(truth, slice(3, 4)))[-1]
    assert whole.llr.shape == truth.bits.shape
    close(alone.llr, whole.llr[3:4], 1e-3)


@pytest.mark.parametrize(("link", "name"), PAIRS)
def test_nothing_assumes_the_cpu(link, name):
    observation, truth = small_link(link, name).draw(2, 10.0, device="meta")
    receivers = [make_receiver(name)]
    receivers += [make_receiver(name).unfold().to("meta")] if RECEIVERS[name].trainable else []
    for receiver in receivers:
        estimate = run(receiver, observation, truth)[-1]
        assert all(part.is_meta for part in (estimate.llr, *estimate.channels.values()))


@pytest.mark.parametrize("link", SMALL)
@pytest.mark.parametrize("modulation", ["bpsk", "8psk", "16qam", "64qam"])
def test_soft_approaches_the_genie_with_every_modulation(link, modulation):
    static = {
        "multi_relay": {"doppler_sr": 0, "doppler_rd": 0, "xi": 1, "subcarriers": 64, "pilots": 16}
    }
    static["mobile_relay"] = {"doppler_source_hz": 0, "doppler_relay_hz": 0, "subcarriers": 512}
    static["ofdma_uplink"] = {"doppler_hz": 0, "symbols": 64, "pilot_power": 1}
    static["single_carrier_relay"] = {"relay_snr_db": 40}
    observation, truth = small_link(link, modulation=modulation, **static.get(link, {})).draw(
        12, 25.0
    )
    found = score(make_receiver("soft")(observation)[-1], truth)
    best = score(make_receiver("perfect_csi")(observation, truth)[-1], truth)
    assert found["ber"] <= 2 * best["ber"] + 2e-3


def test_values_can_be_shared_or_chosen_and_a_misspelt_one_is_an_error():
    def shapes(receiver):
        return {key: len(value) for key, value in receiver.named_parameters() if "level" in key}

    chosen = ["damping", "regularisation"]
    assert shapes(make_receiver("vi").unfold(chosen)) == {
        "damping.level": 4,
        "regularisation.level": 5,
    }
    assert set(shapes(make_receiver("vi").unfold(shared=True)).values()) == {1}
    with pytest.raises(InputError, match="Did you mean 'damping'"):
        make_receiver("vi").unfold(["dampng"])
    with pytest.raises(InputError, match="nothing to learn"):
        make_receiver("ls").unfold()


def test_converged_blocks_stop_costing_time(monkeypatch):
    receiver, sizes = make_receiver("vi"), []
    step = receiver.step
    monkeypatch.setattr(
        receiver,
        "step",
        lambda o, state, layer: sizes.append(len(state.symbols)) or step(o, state, layer),
    )
    receiver(small_link("multi_relay").draw(64, 30.0)[0])
    assert sizes[0] == 64 and sizes == sorted(sizes, reverse=True) and sum(sizes) < 64 * 5
