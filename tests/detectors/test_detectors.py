import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy import mimo

import unfolded
from tests.support import SMALL, close, odd_design, run, small_link
from unfolded import InputError, make_receiver, score


def slot(snr_db=12.0, blocks=2, seed=0, **changes):
    link = small_link("mimo_uplink", **{"users": 3, "angle_spread_deg": 60} | changes)
    return link, *link.draw(blocks, snr_db, seed, precision="double")


def by_tone(link, observation, truth):
    """y (B, N, antennas), H (B, N, antennas, users) and the noise's covariance on the data."""
    operator = link.operator(observation)
    y = link.at_data(operator.by_antenna(operator.received)).mT
    h = link.at_data(truth.channels["end_to_end"]).permute(0, 3, 2, 1)
    noise = observation.noise_variance[0] * torch.eye(link.antennas, dtype=y.dtype)
    return y, h, noise.expand(*y.shape[:2], -1, -1)


def llr(detector, observation, truth, **options):
    """(B, N, users, bits)."""
    found = make_receiver(f"true_channel+{detector}", detector=options)(observation, truth)[-1]
    return found.llr.unflatten(1, (observation.link.users, -1)).transpose(1, 2)


@pytest.mark.parametrize(("modulation", "bits"), [("qpsk", 2), ("16qam", 4)])
def test_each_detector_gives_sionnas_llrs(modulation, bits):
    link, *blocks = slot(modulation=modulation)
    keys = {"constellation_type": "qam", "num_bits_per_symbol": bits, "precision": "double"}
    ep = mimo.EPDetector("bit", bits, l=6, beta=0.93, precision="double")
    ep._es = ep._es * 0 + 0.5  # it starts from the levels' sample variance, not from their power
    ep._prec = 1e-6  # its least variance in single precision, which is ours in both
    peers = [
        ("linear", {}, mimo.LinearDetector("lmmse", "bit", "maxlog", **keys)),
        ("ml", {}, mimo.MaximumLikelihoodDetector("bit", "maxlog", 3, **keys)),
        ("k_best", {"k": 8, "llr_limit": 20}, mimo.KBestDetector("bit", 3, 8, **keys)),
        ("ep", {"form": "real", "iterations": 5}, ep),
    ]
    for name, options, peer in peers:
        found, wanted = llr(name, *blocks, **options), peer(*by_tone(link, *blocks))
        close(found.clamp(-50, 50), wanted.clamp(-50, 50), 1e-4)


@given(
    st.sampled_from(["bpsk", "qpsk", "8psk"]),
    st.integers(1, 3),
    st.integers(1, 4),
    st.floats(-5, 30),
    st.integers(0, 99),
)
def test_ml_is_a_plain_search_and_a_full_list_finds_it(modulation, users, antennas, snr_db, seed):
    link, *blocks = slot(snr_db, 1, seed, modulation=modulation, users=users, antennas=antennas)
    y, h, noise = (part[0].numpy() for part in by_tone(link, *blocks))
    mapping = link.constellation
    vectors = np.array(list(itertools.product(range(len(mapping.points)), repeat=users)))
    costs = np.sum(abs(y[..., None] - h @ mapping.points[vectors].T) ** 2, 1) / noise[0, 0, 0].real
    costs, ones = costs[:, :, None, None], mapping.labels[vectors]
    wanted = np.where(ones, np.inf, costs).min(1) - np.where(ones, costs, np.inf).min(1)
    close(llr("ml", *blocks)[0], wanted)
    close(llr("k_best", *blocks, k=512, llr_limit=1e6)[0], wanted, 1e-3)


def test_ml_searches_over_both_symbols_of_an_alamouti_codeword():
    link = small_link("sfbc_relay", profile="itu_veh_a", pilot_spacing=2)
    observation, truth = link.draw(1, 3.0, precision="double")
    operator = link.operator(observation)
    response, mapping = operator.response_of(truth.channels), link.constellation
    noise, costs = operator.noise(response.abs().square()), np.empty((4, 4))
    for pair in itertools.product(range(4), repeat=2):
        symbols = truth.symbols.clone()
        symbols[0, 2:4] = torch.tensor(mapping.points[list(pair)])
        error = operator.received - operator.apply(response, symbols)
        costs[pair] = (error.abs().square() / noise).sum()
    least = np.stack([costs.min(1), costs.min(0)])[:, :, None]
    ones = mapping.labels
    wanted = np.where(ones, np.inf, least).min(1) - np.where(ones, least, np.inf).min(1)
    close(make_receiver("true_channel+ml")(observation, truth)[-1].llr[0, 2:4], wanted)


def errors(name, observation, truth, **options):
    return score(run(make_receiver(name, **options), observation, truth)[-1], truth)["ber"]


@pytest.mark.parametrize("users", [2, 3, 4])
def test_the_detectors_order_as_the_textbook_says(users):
    link = small_link("mimo_uplink", users=users, modulation="qpsk" if users == 4 else "16qam")
    blocks = link.draw(60, 8.0 if users == 4 else 14.0)
    ml, ep, linear = (errors(f"true_channel+{name}", *blocks) for name in ("ml", "ep", "linear"))
    k_best = errors("true_channel+k_best", *blocks, detector={"k": 3})
    assert ml <= k_best and ml <= ep < linear


@pytest.mark.parametrize(("name", "blocks"), [("multi_relay", 1000), ("mobile_relay", 50)])
def test_ep_beats_the_papers_detector_where_tones_leak(name, blocks):
    drawn = unfolded.make_link(name).draw(blocks, 30.0)
    assert errors("true_channel+ep", *drawn) < 0.8 * errors("perfect_csi", *drawn)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("is_designed", [False, True])
def test_linear_behind_a_baseline_decides_as_that_baseline_does(name, is_designed):
    link = odd_design(small_link(name)) if is_designed else small_link(name)
    blocks = link.draw(4, 12.0, precision="double")
    for whole, estimator in ("lmmse", "lmmse"), ("perfect_csi", "true_channel"):
        wanted, found = (run(make_receiver(x), *blocks)[-1] for x in (whole, f"{estimator}+linear"))
        close(found.symbols, wanted.symbols)
        close(found.channels["end_to_end"], wanted.channels["end_to_end"])
        if name == "mimo_uplink" or whole == "perfect_csi":
            close(found.llr, wanted.llr)


class Noisy(unfolded.Estimator):
    """The true channel plus a share of another one, whose power it states or keeps to itself."""

    needs_truth, is_stated = True, True

    def forward(self, observation, truth):
        other = observation.link.draw(len(truth.bits), 0.0, seed=1)[1].channels
        channels = {name: taps + 0.3 * other[name] for name, taps in truth.channels.items()}
        variance = 0.09 * other["end_to_end"].abs().square().mean(0, keepdim=True)
        found = unfolded.ChannelEstimate(channels, channel_variance=variance)
        return [found if self.is_stated else replace(found, channel_variance=None)]


SEARCHED = ["sfbc_relay", "ofdma_uplink", "mimo_uplink"]


@pytest.mark.parametrize(
    ("name", "detector"),
    [*itertools.product(SMALL, ["linear", "ep"]), *itertools.product(SEARCHED, ["ml", "k_best"])],
)
def test_the_stated_error_gives_llrs_that_a_decoder_can_use(name, detector):
    link = small_link(name, **{"modulation": "64qam"} if name == "sfbc_relay" else {})
    (observation, truth), estimator = link.draw(40, 25.0), Noisy()
    entropies = []
    for estimator.is_stated in (True, False):
        found = unfolded.chain(estimator, detector)(observation, truth)[-1].llr
        entropies.append(
            torch.nn.functional.softplus(torch.where(truth.bits, -found, found)).mean()
        )
    assert entropies[0] < min(0.9 * entropies[1], 0.8 * np.log(2))


@pytest.mark.parametrize("detector", ["ml", "k_best"])
def test_a_search_refuses_at_once_where_many_symbols_interfere(detector):
    for name in set(SMALL) - set(SEARCHED):
        with pytest.raises(InputError, match=rf"{detector} searches .* interferes with \d+ others"):
            make_receiver(f"lmmse+{detector}", link=small_link(name))
    still = small_link("multi_relay", doppler_sr=0, doppler_rd=0)
    assert errors(f"true_channel+{detector}", *still.draw(20, 60.0)) < 1e-3


def test_ml_refuses_too_many_vectors_and_ep_a_real_form_without_axes():
    with pytest.raises(InputError, match=r"64\^4 vectors"):
        make_receiver("lmmse+ml", link=small_link("mimo_uplink", users=4, modulation="64qam"))
    with pytest.raises(InputError, match="form=real"):
        link = small_link("mimo_uplink", modulation="8psk")
        make_receiver("lmmse+ep", link=link, detector={"form": "real"})
