"""Decoder rounds: what the decoder feeds back, and what that gains."""

import pytest
import torch

import unfolded
from tests.support import close, run, small_link
from unfolded import InputError, make_link, make_receiver
from unfolded.links.blocks import take
from unfolded.receivers.making import with_options

pytest.importorskip("sionna")


def decoded(link, estimate, truth):
    return (link.channel_code.decode(estimate.llr) == truth.messages).all(-1)


def test_the_decoder_recovers_erased_bits_and_knows_only_codewords():
    link = make_link("multi_relay", code_rate=0.5, modulation="16qam")
    bits = link.draw(6, 10.0)[1].bits
    llr = bits * 8.0 - 4
    llr[:, :8] = 0
    llr[4] = torch.randn(llr[4].shape, generator=torch.Generator().manual_seed(0))
    llr[5] = 0
    found, holds = link.channel_code.extrinsic(llr)
    assert holds.flatten(1).all(1).tolist() == [True] * 4 + [False] * 2
    assert torch.equal(found[:4] > 0, bits[:4])
    # Noise tells nothing of its neighbours, and a bit's own LLR is left out.
    assert (found[4] * llr[4]).mean().abs() < 0.1
    assert not link.channel_code.extrinsic(llr, skip=torch.ones_like(holds))[0].any()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("true_channel+ep", {}),
        ("lmmse+ep", {}),
        ("true_channel+ep", {"detector": {"form": "real"}}),
    ],
)
def test_rounds_decode_more_words_of_users_that_interfere_and_lose_none(name, options):
    link = small_link("mimo_uplink", antennas=2, modulation="16qam", code_rate=0.5)
    observation, truth = link.draw(48, 11.0)
    with torch.no_grad():
        plain = run(make_receiver(name, **options), observation, truth)
        fed = run(make_receiver(name, decoder_rounds=2, **options), observation, truth)
    assert len(fed) == len(plain) + 2 and torch.equal(fed[-3].llr, plain[-1].llr)
    before, once, twice = (decoded(link, each, truth) for each in fed[-3:])
    assert (once >= before).all() and (twice >= once).all() and twice.sum() > before.sum()


@pytest.mark.parametrize("name", ["soft", "adaptive"])
def test_decoded_words_give_the_channel_that_the_true_data_give(name):
    link = make_link("multi_relay", code_rate=0.3)
    observation, truth = link.draw(48, 13.0)
    with torch.no_grad():
        *_, before, _, after = make_receiver(name, decoder_rounds=2)(observation)
        genie = make_receiver("genie")(observation, truth)[-1]
    rows = decoded(link, after, truth)[:, 0].nonzero()[:, 0]
    old, new, best = (
        (x.channels["end_to_end"] - truth.channels["end_to_end"])[rows].abs().square().mean()
        for x in (before, after, genie)
    )
    assert new < 0.7 * old and new < 1.4 * best


def test_a_blocks_rounds_do_not_depend_on_the_blocks_that_drop_out():
    link = small_link("multi_relay", code_rate=0.5)
    observation, _ = link.draw(5, torch.tensor([30.0, 6, 20, 9, 3]), precision="double")
    receiver = make_receiver("soft", decoder_rounds=2)
    alone = [receiver(take(observation, slice(n, n + 1)))[-1].llr for n in range(5)]
    close(receiver(observation)[-1].llr, torch.cat(alone), 1e-3)


def test_weights_and_saved_progress_do_not_know_the_key(tmp_path):
    link = small_link("multi_relay", code_rate=0.5)
    for name in ("soft", "adaptive"):
        assert repr(make_receiver(name).options) == "ReceiverOptions(iterations=None)"
    receiver = make_receiver("soft:pretrained", link=link, decoder_rounds=2)
    assert receiver.options.decoder_rounds == 2
    assert with_options(receiver, decoder_rounds=1).options.decoder_rounds == 1
    unfolded.save_weights(receiver, tmp_path / "weights.pt")
    assert make_receiver("soft", weights=tmp_path / "weights.pt").options.decoder_rounds == 0


def test_rounds_need_a_code_and_a_detector_that_listens():
    with pytest.raises(InputError, match=r"decoder_rounds=1 needs a code.*link\.code_rate"):
        make_receiver("soft", link=small_link("multi_relay"), decoder_rounds=1)
    with pytest.raises(InputError, match="detector linear takes no feedback"):
        make_receiver("lmmse+linear", decoder_rounds=1)


def test_the_command_gives_the_key_to_a_chains_detector(cli):
    keys = "link.code_rate=0.5", "receiver.decoder_rounds=1", "snr_db=10", "blocks=4"
    cli("evaluate", "receiver=true_channel+ep", *keys, "out=run")
    last = unfolded.read_results("run/results.csv")[-1]
    assert last.iteration == 9 and last.config["receiver.detector.decoder_rounds"] == 1
