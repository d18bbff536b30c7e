"""The shipped weights. These are short runs; `unfolded study` gives the figures."""

import itertools

import pytest
import torch

from tests.support import NO_WANDB, ROOT, SMALL, composed
from unfolded import make_link, make_receiver, score
from unfolded.evaluation.monte_carlo import Plan
from unfolded.formats.weights import PRETRAINED, digest
from unfolded.links.coding import snr_offset_db
from unfolded.runs.lab import Lab, Probe
from unfolded.studies.designs import DESIGN_STUDIES, gain_db
from unfolded.studies.receivers import STUDIES
from unfolded.training.settings import TrainerSettings

SHIPPED = [
    (link, name) for link, study in STUDIES.items() for name in (study.probe.receiver, "soft")
]


FILES = sorted(path.stem for path in PRETRAINED.glob("*.pt"))
EXPERIMENTS = {name: name.replace("-", "_") for name in FILES}
EXPERIMENTS["single_carrier_relay-soft-design"] = "single_carrier_relay_no_relays"
OTHERS = {"umi_leaderboard", "umi_parts", "single_carrier_relay_soft_design"}


def test_each_file_has_an_experiment_and_no_other_exists():
    experiments = {path.stem for path in (ROOT / "conf/experiment").iterdir()}
    assert sum(path.stat().st_size for path in PRETRAINED.rglob("*.pt")) < 5e6
    assert experiments == {*EXPERIMENTS.values(), *OTHERS}
    assert {f"{link}-{name}" for link in SMALL for name in ("adaptive", "cnn")} < set(FILES)


@pytest.mark.parametrize("name", FILES)
def test_the_file_is_small_and_was_made_by_its_experiment(name):
    path = PRETRAINED / f"{name}.pt"
    saved = torch.load(path, weights_only=True)
    config = composed("train", f"experiment={EXPERIMENTS[name]}")
    assert path.stat().st_size < 600_000
    assert TrainerSettings(**saved["training"]["trainer"]) == TrainerSettings(**config["trainer"])
    assert saved["training"]["seed"] == config["seed"]
    if config["weights"]:
        start = PRETRAINED / f"{name.rpartition('-')[0]}.pt"
        assert saved["training"]["fine_tuned_from"] == digest(start.read_bytes())
    else:
        assert saved["training"]["fine_tuned_from"] is None
        keys = config["receiver"]
        assert saved["depth"] == (keys["detector"] if "+" in keys["name"] else keys)["iterations"]


@pytest.mark.parametrize(
    ("link", "blocks", "ratio"),
    [
        ("multi_relay", 1024, 0.35),
        ("mobile_relay", 73, 0.6),
        ("sfbc_relay", 112, 0.75),
        ("single_carrier_relay", 27, 0.3),
        ("mimo_uplink", 6, 3),  # it also sends a sixth more bits
    ],
)
def test_shipped_designs_keep_their_gain(link, blocks, ratio):
    lab, study = Lab(Plan(blocks=blocks)), DESIGN_STUDIES[link]
    paper, *_, learned = study.contenders({}).values()
    assert lab.read(learned).value < ratio * lab.read(paper).value


def test_the_gain_in_db_of_a_known_shift_is_that_shift():
    probe, lab = Probe("multi_relay", "genie", "ber"), Lab(Plan(blocks=256))
    shifted = probe.but(snr_as="ebno")
    found = float(gain_db(lab, probe, shifted, (5, 7.5, 10, 12.5)).split()[0])
    assert found == pytest.approx(snr_offset_db(shifted.build_link()), abs=0.05)


@pytest.mark.parametrize("kind", ["designs", "withheld"])
def test_a_study_writes_its_tables_into_a_page(cli, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("unfolded.studies.run._QUICK", 10**6)
    monkeypatch.setattr("unfolded.links.base._BATCH_SAMPLES", 1)
    (tmp_path / "page.md").write_text(f"<!-- {kind} sfbc_relay -->\n<!-- end -->\n")
    cli("study", f"of={kind}", "links=sfbc_relay", "pages=.", "out=run", NO_WANDB)
    table = (tmp_path / "page.md").read_text("utf-8").split("-->")[1].split("<!--")[0].strip()
    assert table.count("\n|") >= 5 and table in (tmp_path / "run/tables.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("link", "blocks", "snr_db", "paper_gain", "soft_gain"),
    [
        ("multi_relay", 2048, 10, 0.92, 0.88),
        ("multi_relay", 2048, 20, 0.92, 0.82),
        ("multi_relay", 2048, 30, 1.0, 0.55),
        ("mobile_relay", 219, 30, 0.7, 0.2),
        ("sfbc_relay", 224, 6, -0.4, -0.5),
        ("ofdma_uplink", 3, 24, 0.5, 0.12),
        ("single_carrier_relay", 40, 20, -0.5, -10),
    ],
)
def test_trained_receivers_beat_the_paper(link, blocks, snr_db, paper_gain, soft_gain):
    """A gain is a ratio of error rates, or a difference of NMSE in dB."""
    lab, probe = Lab(Plan(blocks=blocks)), STUDIES[link].probe.but(snr_db=snr_db)
    classical = lab.read(probe).value
    for name, gain in ((probe.receiver, paper_gain), ("soft", soft_gain)):
        found = lab.read(probe.but(receiver=name, weights="pretrained")).value
        assert found <= (classical + gain if probe.metric == "nmse_db" else classical * gain), name


@pytest.mark.parametrize(("link", "name"), SHIPPED)
def test_one_file_covers_the_whole_snr_range(link, name):
    probe = STUDIES[link].probe
    lab = Lab(Plan(blocks=2 * probe.build_link().batch_size))
    for snr_db in probe.build_link().snr_range_db:
        classical = probe.but(snr_db=snr_db)
        assert (
            lab.read(classical.but(receiver=name, weights="pretrained")).value
            < lab.read(classical).value
        )


def test_on_the_leaderboards_scenario_learning_and_data_each_gain():
    link = make_link("mimo_uplink", profile="umi")
    observation, truth = link.draw(2, -7.0)
    found = {}
    for key in itertools.product(("adaptive", "cnn"), (None, "pretrained")):
        with torch.no_grad():
            estimates = make_receiver(key[0], weights=key[1], link=link)(observation)
        found[key] = [score(estimate, truth)["nmse_db"] for estimate in estimates]
    trained, untrained = found["adaptive", "pretrained"], found["adaptive", None]
    assert trained[0] < untrained[0] - 1 and trained[-1] < min(untrained[-1] - 1, trained[0] - 2)
    assert trained[0] < found["cnn", "pretrained"][0] < found["cnn", None][0] - 7
