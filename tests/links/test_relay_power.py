"""`link.relay_power` turns the relays down, or off, on the links that have a direct path."""

import math

import pytest
import torch

import unfolded
from tests.support import PAIRS, odd_design, run, small_link
from unfolded import InputError, SettingsWarning, make_link, make_receiver, score
from unfolded.links.emissions import mean_power

WITH_DIRECT_PATH = ["single_carrier_relay", "sfbc_relay"]


def powers(link):
    return {node: float(mean_power(sent)) for node, sent in link.emissions(50, 10.0).items()}


@pytest.mark.parametrize("share", [0.0, 0.25])
@pytest.mark.parametrize("name", WITH_DIRECT_PATH)
def test_the_relays_send_that_share_of_their_power_and_the_source_all_of_its_own(name, share):
    for link in (small_link(name), odd_design(small_link(name))):
        wanted = {node: x * (1 if node == "source" else share) for node, x in powers(link).items()}
        assert powers(link.replace(relay_power=share)) == pytest.approx(wanted, rel=1e-3)


def test_without_its_relay_sfbc_is_alamoutis_code_on_two_rayleigh_paths():
    link = small_link("sfbc_relay", relay_power=0, profile="uniform", taps=1)
    blocks = link.draw(8000, 6.0)
    # Each antenna has half of the power. This is maximal-ratio combining of two such branches.
    branch = (1 - math.sqrt(10**0.6 / (2 + 10**0.6))) / 2
    found = score(run(make_receiver("perfect_csi"), *blocks)[-1], blocks[1])["ber"]
    assert found == pytest.approx(branch**2 * (3 - 2 * branch), rel=0.08)


def test_silent_relays_forward_no_noise():
    link = small_link("single_carrier_relay", relay_power=0)
    with pytest.warns(SettingsWarning, match="relay_snr_db=-20 has no effect"):
        noisy = link.replace(relay_snr_db=-20)
    (one, _), (other, _) = link.draw(4, 30.0), noisy.draw(4, 30.0)
    assert torch.allclose(one.samples, other.samples, atol=1e-6)
    soft = make_receiver("soft")
    assert torch.allclose(soft(one)[-1].symbols, soft(other)[-1].symbols, atol=1e-3)


@pytest.mark.parametrize(("name", "receiver"), [x for x in PAIRS if x[0] in WITH_DIRECT_PATH])
def test_a_receiver_decodes_the_direct_path_alone_or_refuses_it(name, receiver):
    blocks = small_link(name, relay_power=0).draw(24, 35.0)
    if receiver in ("soft", "adaptive", "lmmse", "genie", "perfect_csi"):
        assert score(run(make_receiver(receiver), *blocks)[-1], blocks[1])["ber"] < 0.02
    else:
        with pytest.raises(InputError, match=f"receiver={receiver} .* relays on less power"):
            run(make_receiver(receiver), *blocks)


def test_a_design_that_was_learned_without_relays_keeps_them_silent():
    link = small_link("single_carrier_relay")
    keys = {"design": True, "iterations": 1, "max_steps": 2, "blocks": 4, "validation_batches": 1}
    soft = unfolded.train(link.replace(relay_power=0), "soft", **keys)
    found = powers(link.replace(design=soft))
    assert found["relay_1"] == found["relay_2"] == 0 < found["source"]
    with pytest.raises(InputError, match="relay_shape must be finite and nonnegative"):
        link.replace(design={"relay_shape": -1})


@pytest.mark.parametrize("name", WITH_DIRECT_PATH)
def test_the_default_is_no_part_of_a_runs_identity(name):
    assert "relay_power" not in repr(make_link(name)) and not make_link(name).is_designed
