import numpy as np
import pytest
import torch

from tests.support import SMALL, close, small_link
from unfolded import InputError, SettingsWarning, make_link, make_receiver, score


@pytest.mark.parametrize("name", SMALL)
def test_a_seed_fixes_the_blocks_at_every_snr_and_precision(name):
    link = small_link(name)
    (first, truth), (again, _) = link.draw(3, 10.0, seed=5), link.draw(3, 10.0, seed=5)
    assert torch.equal(first.samples, again.samples)
    close(link.draw(3, 10.0, seed=5, precision="double")[0].samples, first.samples, 1e-4)
    assert torch.equal(link.draw(3, 30.0, seed=5)[1].bits, truth.bits)
    assert not torch.equal(link.draw(3, 10.0, seed=5, split="train")[1].bits, truth.bits)


@pytest.mark.parametrize(
    ("name", "by_symbol"),
    [
        ("multi_relay", [0.1 * (1 + 1 / 1.1)]),  # (27)
        ("mobile_relay", [0.2]),  # endnote b: the sent power of 2 over the SNR
        ("ofdma_uplink", [0.1]),
        ("single_carrier_relay", [0.1, 0.1 + 0.1 / 1.1]),  # (5)
        ("sfbc_relay", [0.05]),  # the direct link, at 1/(2·Eb/N0)
    ],
)
def test_measured_noise_power(name, by_symbol):
    link = small_link(name)
    observation, truth = link.draw(3000, 10.0)
    operator = link.operator(observation)
    noise = operator.received - operator.apply(operator.response_of(truth.channels), truth.symbols)
    assert noise.abs().square().mean((0, 2))[: len(by_symbol)].tolist() == pytest.approx(
        by_symbol, rel=0.03
    )


@pytest.mark.parametrize("xi", [0.0, 0.8, 1.0])
def test_multi_relay_keeps_unit_signal_power_through_any_number_of_relays(xi):
    link = small_link("multi_relay", xi=xi, taps_sr=[1, 2, 3], taps_rd=[2, 2, 1])
    observation, truth = link.draw(8000, 10.0)
    assert observation.samples.abs().square().mean() == pytest.approx(1.1, rel=0.03)
    assert truth.bits.shape[1] == (24 if xi == 1 else 32)


def rayleigh_ber(snr):
    return (1 - np.sqrt(snr / (1 + snr))) / 2


@pytest.mark.parametrize(
    ("modulation", "closed_form"),
    [
        ("bpsk", rayleigh_ber),
        ("qpsk", lambda snr: rayleigh_ber(snr / 2)),
        (
            "16qam",
            lambda s: (
                (3 * rayleigh_ber(s / 10) + 2 * rayleigh_ber(9 * s / 10) - rayleigh_ber(2.5 * s))
                / 4
            ),
        ),
    ],
)
def test_ber_on_a_rayleigh_link_meets_the_closed_form(modulation, closed_form):
    observation, truth = small_link("ofdma_uplink", modulation=modulation).draw(1500, 10.0)
    ber = score(make_receiver("perfect_csi")(observation, truth)[0], truth)["ber"]
    assert ber == pytest.approx(closed_form(10), rel=0.05)


def test_ber_through_one_flat_relay_meets_the_rayleigh_closed_form_averaged_over_its_second_hop():
    link = small_link("multi_relay", taps_sr=[1], taps_rd=[1], doppler_sr=0, doppler_rd=0, xi=1)
    observation, truth = link.draw(30_000, 15.0)
    noise, second = 10**-1.5, -np.log((np.arange(10**5) + 0.5) / 10**5) / (1 + 10**-1.5)
    wanted = rayleigh_ber(second / (second * noise + noise) / 2).mean()
    ber = score(make_receiver("perfect_csi")(observation, truth)[0], truth)["ber"]
    assert ber == pytest.approx(wanted, rel=0.04)


@pytest.mark.parametrize("subblocks", [4, 32, 64])
def test_optimal_training_meets_conditions_c1_to_c3(subblocks):
    link = make_link("mobile_relay", subblocks=subblocks)
    source, relay = link.draw(1, 0.0, precision="double")[0].pilots[0].numpy()
    columns = [np.roll(source, d) for d in range(7)] + [np.roll(relay, d) for d in range(4)]
    matrix = np.array(columns)[:, link.subblock : link.subblock + link.window]
    close(matrix.conj() @ matrix.T, link.window * np.eye(11))


def test_variation_within_a_symbol_leaks_the_power_that_theory_gives():
    link = small_link("ofdma_uplink", vary_within_symbol=True, pilot_power=1e-6)
    observation, truth = link.draw(200, 100.0)
    operator = link.operator(observation)
    leaked = operator.received - operator.apply(operator.response_of(truth.channels), truth.symbols)
    assert leaked.abs().square().mean() == pytest.approx((np.pi * 5e3 * 64 / 1e7) ** 2 / 6, rel=0.1)


def test_own_bits_are_sent_over_the_same_channel():
    link = small_link("multi_relay", modulation="16qam")
    observation, truth = link.draw(2, 20.0)
    assert torch.equal(
        link.draw(2, 20.0, bits=truth.bits.flatten(1).float())[0].samples, observation.samples
    )
    assert torch.equal(link.draw(2, 20.0, bits=~truth.bits)[1].bits, ~truth.bits)
    with pytest.raises(InputError, match="bits must be"):
        link.draw(3, 20.0, bits=truth.bits)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("multi_relay", {"cyclic_prefix": 2}, "link.cyclic_prefix=2 is shorter than the channel"),
        ("multi_relay", {"pilots": 2}, "link.pilots=2 is too few"),
        ("multi_relay", {"pilots": 24}, "not a multiple of link.pilots=24"),
        ("multi_relay", {"taps_sr": [2]}, "link.taps_sr lists 1 relays"),
        ("multi_relay", {"xi": 1.5}, "link.xi=1.5: must be less than or equal to 1"),
        ("multi_relay", {"xi": float("nan")}, "link.xi=nan"),
        ("multi_relay", {"pilots": True}, "link.pilots=True: must be a valid integer"),
        ("multi_relay", {"pilot": 8}, "Did you mean 'link.pilots'"),
        ("multi_relay", {"subcarriers": 2**30}, "link.subcarriers"),
        ("mobile_relay", {"cyclic_prefix": 4}, "link.cyclic_prefix=4"),
        ("mobile_relay", {"subblocks": 5}, "link.subblocks=5"),
        ("mobile_relay", {"subblocks": 128}, "11 unknown taps must fit"),
        ("mobile_relay", {"doppler_relay_hz": 1e9}, "cycles a block"),
        ("sfbc_relay", {"pilot_spacing": 256}, "too few for 4 taps"),
        ("sfbc_relay", {"pilot_spacing": 3}, "link.pilot_spacing=3"),
        ("sfbc_relay", {"profile": "itu_ped_b", "cyclic_prefix": 16}, "link.cyclic_prefix=16"),
        ("ofdma_uplink", {"users": 8, "subcarriers": 64}, "pilots would overlap"),
        ("ofdma_uplink", {"overlap": 128}, "link.overlap=128"),
        ("ofdma_uplink", {"symbols": 8192, "subcarriers": 16384}, "the limit is"),
        ("single_carrier_relay", {"pilots": 4}, "too few for the 7 relayed taps"),
        ("single_carrier_relay", {"block_length": 30}, "link.block_length=30"),
    ],
)
def test_settings_that_cannot_work_are_refused_by_name(name, settings, message):
    with pytest.raises(InputError, match=message):
        make_link(name, **settings)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        (
            "sfbc_relay",
            {"profile": "itu_ped_b", "sample_rate_hz": 15.36e6, "pilot_spacing": 16},
            "alias",
        ),
        ("multi_relay", {"profile": "epa"}, "the channel is flat"),
        ("mobile_relay", {"doppler_relay_hz": 8000}, "far from constant"),
        ("ofdma_uplink", {"users": 16}, "a fifth"),
    ],
)
def test_settings_that_work_badly_get_a_warning(name, settings, message):
    with pytest.warns(SettingsWarning, match=message):
        make_link(name, **settings)


def test_an_edited_profile_file_is_never_served_from_a_cache(tmp_path):
    def llr(name, level):
        (tmp_path / name).write_text(f"delay_ns,power_db\n0,0\n2000,{level}\n")
        observation, _ = small_link("multi_relay", profile=tmp_path / name).draw(2, 10.0)
        return make_receiver("vi")(observation)[-1].llr

    llr("edited.csv", -30)
    assert torch.equal(llr("edited.csv", 0), llr("fresh.csv", 0))
