"""Estimators and detectors as parts: their names, training, weights and errors."""

import shutil
from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import unfolded
from tests.support import DATA, NO_WANDB, PAIRS, ROOT, SMALL, close, run, small_link
from unfolded import (
    ChannelEstimate,
    InputError,
    NumericalError,
    SymbolEstimate,
    chain,
    make_receiver,
)
from unfolded.errors import unwarned
from unfolded.receivers.names import named_parts

LINK = small_link("multi_relay")
SHORT = {"max_steps": 3, "blocks": 4, "validation_batches": 1, "validate_every": 1}
KEYS = ["link.subcarriers=32", "link.pilots=8", "snr_db=20", "blocks=4", NO_WANDB]
STEPS = ["trainer.max_steps=2", "trainer.blocks=4", "trainer.validation_batches=1"]


class Scaled(unfolded.Estimator):
    """The LMMSE estimate times a learned factor that starts far too small."""

    def __init__(self, **options):
        super().__init__(**options)
        self.gain = nn.Parameter(torch.tensor(0.3))

    def start(self, operator, layer):
        coefficients, _ = operator.estimate_channel(*operator.no_symbols())
        return ChannelEstimate(operator.channels(coefficients * self.gain), channel_variance=0.01)


class Hard(unfolded.Detector):
    def start(self, operator, csi, layer):
        symbols, variance = operator.detect(csi.response, *operator.no_symbols(), csi.noise)
        return SymbolEstimate(llr=operator.link.constellation.llr(symbols, variance))


def llr(receiver):
    return run(receiver.eval(), *LINK.draw(2, 20.0))[-1].llr


@pytest.mark.parametrize(("name", "left"), PAIRS)
def test_any_whole_receiver_gives_its_channel_to_a_detector(name, left):
    blocks = small_link(name, left).draw(3, 15.0)
    with unwarned():
        alone, chained = (run(make_receiver(x), *blocks)[-1] for x in (left, f"{left}+ep"))
    close(chained.channels["end_to_end"], alone.channels["end_to_end"])
    assert chained.llr.shape == alone.llr.shape


@pytest.mark.parametrize("name", SMALL)
def test_the_offsets_that_an_estimator_reports_are_removed_before_detection(name):
    prefix = {"cyclic_prefix": SMALL[name].get("cyclic_prefix", 8) + 2}
    link = small_link(name, frequency_offset=0.2, timing_offset=2, **prefix)
    blocks = link.draw(8, 25.0, precision="double")
    found, wanted = (
        run(make_receiver(x), *blocks)[-1] for x in ("true_channel+linear", "perfect_csi")
    )
    close(found.symbols, wanted.symbols, 1e-4)
    if name == "multi_relay":
        assert unfolded.score(make_receiver("adaptive+ep")(blocks[0])[-1], blocks[1])["ber"] < 0.1


def test_an_estimator_alone_is_trained_and_scored_by_its_channel(tmp_path):
    trained = unfolded.train(
        LINK, Scaled, **SHORT | {"max_steps": 30}, out=tmp_path, wandb={"mode": "disabled"}
    )
    rows = unfolded.evaluate(LINK, [trained, Scaled], 20)
    assert {row.metric for row in rows} == {"nmse_db", "nmse_median_db"}
    after, before = (row for row in rows if row.metric == "nmse_db")
    assert after.value < before.value - 3 and before.ci_high - before.value < 0.22
    loaded = make_receiver(f"{__name__}.Scaled:{tmp_path}/weights.pt+ep")
    assert loaded.estimator.gain == trained.gain


@pytest.mark.parametrize(
    ("learn", "changed"),
    [
        (None, {"estimator", "detector"}),
        (["detector.softness"], {"detector"}),
        (["estimator"], {"estimator"}),
    ],
)
def test_either_part_learns_or_both_and_each_loads_on_its_own(tmp_path, learn, changed):
    start = chain(Scaled, make_receiver("ep", iterations=2))
    trained = unfolded.train(LINK, start, learn=learn, **SHORT)
    assert (trained.estimator.gain != start.estimator.gain) == ("estimator" in changed)
    moved = not torch.equal(
        llr(chain("lmmse", trained.detector)), llr(chain("lmmse", start.detector))
    )
    assert moved == ("detector" in changed)
    unfolded.save_weights(trained, path := tmp_path / "a+b:c.pt")
    close(llr(make_receiver(f"{__name__}.Scaled+ep", weights=path, iterations=2)), llr(trained))
    close(
        llr(make_receiver(f"{__name__}.Scaled:{path}+linear")),
        llr(chain(trained.estimator, "linear")),
    )
    if "detector" in changed:
        close(llr(make_receiver(f"vi+ep:{path}")), llr(chain("vi", trained.detector)))


def test_a_stored_file_with_two_parts_loads():
    receiver = make_receiver("cnn+ep", weights=DATA / "formats/v3/cnn+ep.pt", link=LINK)
    assert receiver.estimator.is_unfolded and receiver.detector.depth == 1


@pytest.mark.parametrize(
    "keys",
    [{"schedule": "layerwise", "max_steps": 6}, {"recompute": True}, {"precision": "double"}],
)
def test_a_chain_trains_under_the_trainers_other_keys(keys):
    start = chain(make_receiver("soft", iterations=1), make_receiver("ep", iterations=2))
    trained = unfolded.train(LINK, start, **SHORT | keys)
    assert trained.depth == 3 and trained.detector.softness.level.any()


def test_a_frozen_part_keeps_its_weights_and_its_origin():
    trained = unfolded.train(LINK, "cnn:pretrained+ep", learn=["detector"], iterations=1, **SHORT)
    shipped = make_receiver("cnn:pretrained", link=LINK)
    pairs = list(zip(trained.estimator.parameters(), shipped.parameters(), strict=True))
    assert pairs and all(torch.equal(*pair) for pair in pairs)
    assert trained.estimator.origin.recipe == shipped.origin.recipe


def test_a_chain_comes_back_from_a_users_own_checkpoint(tmp_path):
    module = unfolded.ReceiverModule(make_receiver("true_channel+ep", iterations=1))
    trainer = Trainer(
        max_steps=2, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(module, datamodule=unfolded.LinkDataModule(LINK, blocks=4, validation_batches=1))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    again = unfolded.ReceiverModule.load_from_checkpoint(tmp_path / "last.ckpt").receiver
    close(llr(again), llr(module.receiver))


def test_the_command_takes_a_chain_wherever_it_takes_a_receiver(cli, tmp_path):
    cli("train", *KEYS, *STEPS, "receiver=true_channel+ep", "receiver.iterations=2", "out=my ep+1")
    mine = "lmmse+ep:my ep+1/weights.pt"
    cli("evaluate", *KEYS, f"receiver={mine}", "baselines=[soft:pretrained+linear]", "out=run")
    rows = unfolded.read_results(tmp_path / "run")
    assert {(row.receiver, row.weights) for row in rows} == {
        ("lmmse+ep", "my ep+1/weights.pt"),
        ("soft+linear", "pretrained"),
    }
    cli("evaluate", "--config-name", "run/config.yaml", "out=run")
    cli(
        "evaluate",
        "-m",
        *KEYS,
        f"receiver={mine},vi+ep",
        "receiver.detector.iterations=1",
        "out=sweep",
    )
    rows = unfolded.read_results(tmp_path / "sweep/1")
    assert rows[0].overrides["receiver.detector.iterations"] == "1"
    assert rows[0].config["receiver.detector.iterations"] == 1
    cli("simulate", *KEYS[:4], "output=blocks.npz")
    for receiver in mine, f"{__name__}.Scaled":
        cli("detect", *KEYS[:2], f"receiver={receiver}", "input=blocks.npz", "output=found.npz")
    assert "truth" in cli("detect", "receiver=true_channel+ep", "input=blocks.npz", status=2)
    shutil.copy(ROOT / "unfolded/pretrained/multi_relay-soft.pt", tmp_path / "my ep+1/weights.pt")
    assert "trained for detector=soft, not ep" in cli("evaluate", f"receiver={mine}", status=2)


def test_a_parts_keys_can_vary():
    vary = {"receiver.detector.k": [1, 16]}
    rows = unfolded.evaluate(small_link("mimo_uplink"), "lmmse+k_best", 10, blocks=4, vary=vary)
    few, many = (row for row in rows if row.metric == "ber")
    assert few.config["receiver.detector.k"] == 1 and few.value > many.value


def test_a_path_may_hold_a_plus_or_a_colon(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "a+ep", "b+ep:c.pt":
        (tmp_path / name).touch()
    for text, parts in {
        "soft:a+ep": [("soft", "a+ep")],
        "soft:runs/1+2/w.pt": [("soft", "runs/1+2/w.pt")],
        "soft:lr+big.pt": [("soft", "lr+big.pt")],
        "soft:a+ep+ml": [("soft", "a+ep"), ("ml", None)],
        "soft:b+ep:c.pt+my.Own:a+ep": [("soft", "b+ep:c.pt"), ("my.Own", "a+ep")],
        "lmmse+ep:C:/a+b.pt": [("lmmse", None), ("ep", "C:/a+b.pt")],
    }.items():
        assert list(named_parts(text).values()) == parts


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("ep", "put an estimator before it"),
        ("ep+lmmse", "the detector ep cannot be the estimator"),
        ("lmmse+soft", "the receiver soft cannot be the detector"),
        ("lmmse+lineer", "Did you mean 'linear'"),
        ("lmmse+", "unknown detector"),
        ({"name": "soft+ep", "iterations": 2}, "both parts iterate"),
        ({"name": "lmmse+ep", "detector": {"k": 2}}, "receiver.detector.k"),
        ({"name": "lmmse+ep", "weights": "pretrained"}, "none ship for ep"),
    ],
)
def test_a_wrong_name_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        unfolded.evaluate(LINK, [given], 10, blocks=2)


def taps(found, change):
    return replace(found, channels={"end_to_end": change(found.channels["end_to_end"])})


@pytest.mark.parametrize(
    ("kind", "spoil", "message"),
    [
        (Scaled, lambda x: x.channels["end_to_end"], "returned a Tensor"),
        (Scaled, lambda x: taps(x, lambda h: h[:, :2]), r"shape \(2, 2, 32\), not \(2, 4, 32\)"),
        (Scaled, lambda x: taps(x, torch.real), "not as a complex tensor"),
        (Scaled, lambda x: taps(x, lambda h: h / 0), "NaN or infinity"),
        (Scaled, lambda x: replace(x, channel_variance=-1.0), "negative"),
        (Scaled, lambda x: replace(x, channel_variance=torch.ones(32)), "channel_variance in the"),
        (Hard, lambda x: x.llr, "returned a Tensor"),
        (Hard, lambda x: replace(x, llr=x.llr[..., 0]), "llr in the shape"),
        (Hard, lambda x: replace(x, llr=x.llr * torch.nan), "NaN or infinity"),
    ],
)
def test_a_part_that_returns_something_wrong_is_named(kind, spoil, message):
    class Spoiled(kind):
        name = "mine"

        def start(self, *arguments):
            return spoil(super().start(*arguments))

    receiver = chain(Spoiled, "ep") if kind is Scaled else chain("lmmse", Spoiled)
    with pytest.raises((InputError, NumericalError), match=f"{kind.part_kind} mine .*{message}"):
        llr(receiver)


def test_a_detector_that_gives_llrs_alone_is_scored_like_any_other():
    blocks = small_link("mimo_uplink").draw(4, 10.0)
    found, wanted = (chain("lmmse", x)(blocks[0])[-1] for x in (Hard, "linear"))
    assert unfolded.score(found, blocks[1]) == unfolded.score(wanted, blocks[1])
    assert (found.symbols - blocks[1].symbols).abs().square().mean() < found.variance.mean() * 1.5


def test_the_examples_learn(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    link, keys = small_link("mimo_uplink"), {"blocks": 8, "validation_batches": 2, "max_steps": 50}
    for name, rival, metric in (
        ("own_estimator.DelayMask", "ls_linear", "nmse_db"),
        ("true_channel+own_detector.Descent", "true_channel+linear", "ber"),
    ):
        level = 0 if metric == "nmse_db" else 16
        trained = unfolded.train(link, name, snr_db=(level - 2, level + 2), **keys)
        rows = unfolded.evaluate(link, [trained, rival], level, blocks=64).final()
        ours, theirs = (row.value for row in rows if row.metric == metric)
        assert (
            ours < theirs and trained.named_parts().popitem()[1].origin.training["outcome"]["step"]
        )
