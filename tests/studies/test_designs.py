"""Each design meets its baselines at their best: no relays, any code rate, the same training."""

import math

import pytest
import torch

from tests.support import DATA, composed
from unfolded import make_link, make_receiver, score
from unfolded.evaluation.monte_carlo import Plan
from unfolded.runs.lab import Lab, Probe
from unfolded.studies.designs import DESIGN_STUDIES
from unfolded.studies.goodput import GoodputStudy, goodput, highest_goodput
from unfolded.studies.relays import RelayStudy, total_over_source_db

SLOT = {"users": 2, "antennas": 4, "subcarriers": 24, "cyclic_prefix": 3}


def test_every_link_whose_relays_can_be_silenced_has_a_row_without_them():
    for name, study in DESIGN_STUDIES.items():
        has_direct_path = "sd" in make_link(name).draw(1, 10.0)[1].channels
        assert ("no relays" in study.contenders({})) == has_direct_path


@pytest.mark.parametrize("snr_db", [5, 10, 15])
def test_the_single_carrier_design_is_as_good_as_no_relays(snr_db):
    lab, probes = Lab(Plan(blocks=27)), DESIGN_STUDIES["single_carrier_relay"].contenders({})
    learned, direct = (probes[label].but(snr_db=snr_db) for label in ("learned", "no relays"))
    for baseline in (direct, direct.but(weights=None)):
        assert lab.read(learned).value < 1.03 * lab.read(baseline).value


def test_a_stored_design_that_uses_the_relays_keeps_its_figures():
    path = DATA / "formats/v2/single_carrier_relay-soft-design.pt"
    link = make_link("single_carrier_relay", design=path)
    observation, truth = link.draw(4, 10.0)
    with torch.no_grad():
        found = score(make_receiver("soft", weights=path, link=link)(observation)[-1], truth)
    assert found["ber"] == pytest.approx(0.001157, rel=0.02)
    assert found["nmse_db"] == pytest.approx(-31.375, abs=0.02)


@pytest.mark.parametrize(("name", "ratio"), [("single_carrier_relay", 1.5), ("sfbc_relay", 2)])
def test_the_relays_energy_is_that_of_one_slot_or_phase(name, ratio):
    assert total_over_source_db(make_link(name)) == pytest.approx(10 * math.log10(ratio), abs=0.1)


def test_relays_help_only_when_they_hear_the_source_well():
    study, lab = RelayStudy("relay_snr_db", (5, 30), points=(12,)), Lab(Plan(blocks=40))
    probe = Probe("single_carrier_relay", "soft", "ber", settings={"data_blocks": 20})
    noisy, clean, boosted = (float(row[1].split()[0]) for row in study.table(lab, lab, probe).rows)
    assert noisy > 1 > max(clean, boosted)


def test_without_errors_the_best_slot_has_the_highest_rate_and_the_fewest_pilots():
    study = GoodputStudy({"qpsk": (0.5,), "16qam": (0.5, 0.75)}, [(2, 11), (6,)])
    lab = Lab(Plan(blocks=2))
    slots = study.candidates(Probe("mimo_uplink", "perfect_csi", "ber", 60, settings=SLOT))
    best = highest_goodput(lab, slots)
    assert len(slots) == 6 and {row.settings for row in lab.results} == {lab.results[0].settings}
    assert goodput(lab, best)[0] == pytest.approx(2 * 4 * 0.75 * 13 / 14)


def test_a_rate_that_the_channel_cannot_carry_is_not_chosen():
    study = GoodputStudy({"qpsk": (0.3,), "64qam": (0.9,)}, [(6,)])
    slots = study.candidates(Probe("mimo_uplink", "perfect_csi", "ber", 5, settings=SLOT))
    assert highest_goodput(Lab(Plan(blocks=4)), slots).settings["modulation"] == "qpsk"


def test_more_symbols_of_data_are_worth_only_a_code_rate_where_no_word_fails():
    plain = make_link("mimo_uplink", subcarriers=96, code_rate=0.7)
    designed = plain.replace(design="pretrained", code_rate=0.6)
    assert plain.channel_code.peak_goodput == designed.channel_code.peak_goodput


def test_the_receivers_of_the_plain_and_the_learned_slot_are_trained_alike():
    plain, learned = (
        composed("train", f"experiment=mimo_uplink_{name}") for name in ("soft", "soft_design")
    )
    assert learned["trainer"] == plain["trainer"] | {"design": True}
    assert all(plain[key] == learned[key] for key in ("receiver", "weights", "seed"))
    slot = {"training": "superimposed", "pilot_symbols": learned["link"]["pilot_symbols"]}
    assert learned["link"] == plain["link"] | slot
    for slots in DESIGN_STUDIES["mimo_uplink"].slots_by_training({}):
        assert len({probe.weights for probe in slots.values()}) == 1
