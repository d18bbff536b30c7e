import copy
import pickle
import warnings

import numpy as np
import pandas
import pytest
import torch

import unfolded
from tests.support import NO_WANDB, close, small_link
from unfolded import InputError, SettingsWarning, evaluate, make_link, make_receiver
from unfolded.receivers.soft import Soft

LINK = small_link("multi_relay")
SHORT = {"max_steps": 2, "blocks": 4, "validation_batches": 1}


def ber(rows):
    return [row for row in rows.final() if row.metric == "ber"]


def test_train_save_evaluate_and_plot_leave_nothing_else_on_disk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    start = make_receiver("vi")
    vi = unfolded.train(LINK, start, iterations=2, seed=1, **SHORT)
    assert not start.is_unfolded and vi.depth == 2 and not vi.training
    unfolded.save_weights(vi, "vi.pt")
    dopplers = [0.05, 0.15, 0.3]
    receivers = {"ours": vi, "saved": "vi:vi.pt", "paper": "vi"}
    rows = evaluate(LINK, receivers, snr_db=25, blocks=8, vary={"link.doppler_rd": dopplers})
    axes = unfolded.plot(rows, x="link.doppler_rd").axes[0]
    assert [path.name for path in tmp_path.iterdir() if path.is_file()] == ["vi.pt"]
    assert not list(tmp_path.glob("*/*"))
    ours, saved, paper = (line for line in axes.lines if list(line.get_xdata()) == dopplers)
    assert list(ours.get_ydata()) == list(saved.get_ydata()) != list(paper.get_ydata())
    alone = evaluate(LINK.replace(doppler_rd=0.3), make_receiver("vi"), [25], blocks=8)
    assert paper.get_ydata()[-1] == ber(alone)[0].value
    assert [text.get_text() for text in axes.figure.legends[0].get_texts()] == list(receivers)


def test_vary_takes_link_receiver_and_mismatch_keys_in_every_combination():
    vary = {"link.xi": [0.8, 0.5], "receiver.iterations": [0, 2], "mismatch.noise_db": [0, 3]}
    rows = ber(evaluate(LINK, ["vi:pretrained", "genie"], 15, blocks=4, vary=vary))
    assert [row.receiver for row in rows] == ["vi"] * 8 + ["genie"] * 4
    link = LINK.replace(xi=0.5)
    deep = make_receiver("vi", weights="pretrained", link=link, iterations=2)
    assert rows[7] == ber(evaluate(link, deep, 15, blocks=4, mismatch={"noise_db": 3}))[0]
    penalties = ber(evaluate(LINK, "tikhonov", 15, blocks=4, vary={"receiver.penalty": [None, 9]}))
    assert (
        penalties[1] == ber(evaluate(LINK, make_receiver("tikhonov", penalty=9), 15, blocks=4))[0]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate(LINK, "vi", 9, vary={"doppler_rd": [1]}), "link.doppler_rd"),
        (lambda: evaluate(LINK, "vi", 9, vary={"link.xi": 0.5}), "list of values for link.xi"),
        (lambda: evaluate(LINK, "vi", 9, vary={"link.pilots": [8, 7]}), "link.pilots=7"),
        (lambda: evaluate(LINK, "ls", 9, vary={"receiver.iterations": [1]}), "key to vary"),
        (
            lambda: evaluate(LINK, "vi:pretrained", 9, vary={"receiver.penalty": [1]}),
            "trained with",
        ),
        (lambda: evaluate(LINK, "vi", 9, block=3), "Did you mean 'blocks'"),
        (lambda: evaluate(LINK, [], 9), "no receiver"),
        (lambda: evaluate(LINK, torch.nn.Linear(1, 1), 9), "is not a receiver"),
        (lambda: evaluate(LINK, "vi", 9, wandb={"project": "p"}), "needs out="),
        (lambda: unfolded.train(LINK, "vi", max_step=3), "Did you mean 'max_steps'"),
        (
            lambda: unfolded.train(LINK, "vi", optimizer={"_target_": "no.Such"}),
            "trainer.optimizer",
        ),
        (lambda: unfolded.train(LINK, "vi", callbacks=[3]), "trainer.callbacks"),
        (lambda: unfolded.save_weights(make_receiver("vi"), "w.pt"), "never unfolded"),
        (lambda: unfolded.save_weights("w.pt", make_receiver("vi")), "takes a receiver"),
        (lambda: unfolded.plot([]), "needs the rows"),
        (lambda: unfolded.plot(evaluate(LINK, "ls", 9, blocks=1), x="xi"), "link.xi"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_numpy_numbers_work_wherever_numbers_do():
    def calls(whole, real, many):
        link = LINK.replace(pilots=whole(8), doppler_rd=real(0.1), taps_sr=many([2, 3]))
        observation, _ = link.draw(whole(2), real(9), whole(1), step=whole(1))
        keys = {key: whole(value) for key, value in SHORT.items()}
        keys |= {"snr_db": many([5, 9]), "variations": [{"xi": real(0.3)}], "seed": whole(1)}
        trained = unfolded.train(link, make_receiver("vi", iterations=whole(1)), **keys)
        keys = {"stop": {"max_blocks": whole(3)}, "mismatch": {"noise_db": real(0.1)}}
        rows = evaluate(link, trained, many([5, 9]), vary={"link.pilots": many([8, 16])}, **keys)
        return rows + evaluate(link, "ls", real(9), blocks=whole(2)), observation.samples.tolist()

    assert calls(np.int64, np.float32, np.array) == calls(int, float, list)


def test_rows_go_into_pandas_with_every_setting():
    rows = evaluate(LINK, ["ls", "genie"], [5, 9], blocks=2, vary={"link.xi": [0.5, 0.8]})
    assert list(pandas.DataFrame(rows)["value"]) == [row.value for row in rows]
    frame = rows.to_pandas()
    assert set(frame["link.xi"]) == {0.5, 0.8} and set(frame["link.doppler_rd"]) == {0.15}
    table = frame.query("metric == 'ber'").pivot(index=["snr_db", "link.xi"], columns="label")
    assert table["value"].shape == (4, 2) and table["value"].notna().all(axis=None)


def test_the_command_continues_what_python_began(cli, tmp_path, monkeypatch):
    off = {"wandb": {"mode": "disabled"}}
    trained = unfolded.train(LINK, "vi", iterations=1, out="a", **SHORT, **off)
    rows = evaluate(LINK, [trained, "ls"], 9, blocks=2, vary={"link.xi": [0.5]}, out="b", **off)
    monkeypatch.setattr("unfolded.Link.draw", lambda *_, **__: pytest.fail("work was lost"))
    keys = ["link.subcarriers=32", "link.pilots=8", "receiver.iterations=1", NO_WANDB]
    cli("train", *keys, *(f"trainer.{key}={value}" for key, value in SHORT.items()), "out=a")
    cli("evaluate", "--config-name", "b/config.yaml")
    assert unfolded.read_results("b") == rows
    assert [row.config for row in unfolded.read_results("b")] == [row.config for row in rows]


def test_receivers_that_no_option_tells_apart_keep_their_own_progress(tmp_path):
    first, second = make_receiver("tikhonov"), make_receiver("tikhonov")
    second.regularisation.classical = 50.0
    rows = ber(
        evaluate(LINK, [first, second], 9, blocks=9, out=tmp_path, wandb={"mode": "disabled"})
    )
    assert [row.value for row in rows] == [
        ber(evaluate(LINK, r, 9, blocks=9))[0].value for r in (first, second)
    ]
    assert rows[0].value != rows[1].value


@pytest.mark.parametrize(
    ("variable", "threads", "wanted"), [(None, None, 1), (None, 3, 3), ("2", None, 2)]
)
def test_a_run_takes_one_thread_unless_asked(monkeypatch, variable, threads, wanted):
    receiver, seen = make_receiver("ls"), []
    receiver.register_forward_hook(lambda *_: seen.append(torch.get_num_threads()))
    monkeypatch.setenv("OMP_NUM_THREADS", variable) if variable else monkeypatch.delenv(
        "OMP_NUM_THREADS"
    )
    torch.set_num_threads(2)
    try:
        evaluate(LINK, receiver, 9, blocks=1, threads=threads)
        assert seen == [wanted] and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize(
    ("call", "key"),
    [
        (lambda: make_link("multi_relay", delay_spread_ns=300), "link.delay_spread_ns=300"),
        (lambda: make_link("mobile_relay", profile="eva", delay_spread_ns=30), "delay_spread_ns"),
        (lambda: make_link("mobile_relay", profile="eva", taps_sr=2), "link.taps_sr=2"),
        (lambda: make_link("sfbc_relay", taps=6), "link.taps=6"),
        (lambda: make_link("multi_relay", sample_rate_hz=1e6), "link.sample_rate_hz"),
        (lambda: make_link("ofdma_uplink", multiplexed_pilots=32), "link.multiplexed_pilots"),
        (lambda: make_link("ofdma_uplink", training="multiplexed", pilot_power=1), "pilot_power"),
        (lambda: make_receiver("subblock_ls", bandwidth=3), "receiver.bandwidth"),
        (lambda: make_receiver("subblock_ls", smoothing="linear", polynomial_order=1), "order"),
        (lambda: evaluate(LINK, "ls", 9, blocks=1, stop={"errors": 5}), "stop.errors"),
        (lambda: evaluate(LINK, "genie", 9, blocks=1, mismatch={"noise_db": 3}), "noise_db"),
    ],
)
def test_a_key_without_effect_gets_a_warning(call, key):
    with pytest.warns(SettingsWarning, match=f"{key}.* has no effect"):
        call()


def test_keys_with_an_effect_get_none():
    with warnings.catch_warnings(action="error"):
        make_link("mobile_relay", profile="tdl_a", delay_spread_ns=300, sample_rate_hz=4e6)
        make_link("multi_relay", profile="epa", sample_rate_hz=5e6, taps_sr=[1], taps_rd=[1])


def test_a_copy_of_a_link_draws_its_own_settings_channels():
    LINK.draw(1, 9.0)
    wanted = small_link("multi_relay", doppler_rd=0.6).draw(2, 9.0)[0].samples
    update = {"doppler_rd": 0.6}
    for copied in (
        LINK.model_copy(update=update),
        LINK.model_copy(update=update, deep=True),
        LINK.copy(update=update),
        pickle.loads(pickle.dumps(copy.deepcopy(LINK.replace(**update)))),
    ):
        assert torch.equal(copied.draw(2, 9.0)[0].samples, wanted)
    with pytest.raises(InputError, match=r"link\.pilots=7"):
        LINK.model_copy(update={"pilots": 7})


def test_tracing_does_not_spoil_the_link():
    link, receiver = small_link("multi_relay", xi=0.65), make_receiver("soft", iterations=1)
    observation, _ = link.draw(2, 9.0)

    class Wrapped(torch.nn.Module):
        def forward(self, noise):
            seen = unfolded.Observation(link, observation.samples, observation.pilots, noise)
            return receiver(seen)[-1].llr

    with pytest.raises(Exception, match="data-dependent"):
        torch.export.export(Wrapped(), (observation.noise_variance,))
    fresh = small_link("multi_relay", xi=0.65).draw(2, 9.0)[0]
    found = receiver(observation)[-1].llr
    assert type(found) is torch.Tensor and torch.equal(found, receiver(fresh)[-1].llr)


def test_a_receiver_can_swap_the_prior():
    slow = LINK.with_doppler(0.2)

    class Misled(Soft):
        def channel_prior(self, link):
            return slow.prior(1e-6)

    found, wanted, usual = (
        [row.value for row in evaluate(LINK, receiver, 25, blocks=8, mismatch={"doppler": factor})]
        for receiver, factor in ((Misled, 1), (Soft, 0.2), (Soft, 1))
    )
    close(found, wanted)
    assert found != usual


def test_a_setting_whose_digits_a_spreadsheet_grouped_is_not_read_as_text(tmp_path):
    unfolded.evaluate(
        "multi_relay", "ls", snr_db=0, blocks=1, out=tmp_path / "run", wandb={"mode": "disabled"}
    )
    path = tmp_path / "run/results.csv"
    path.write_text(path.read_text().replace("500000.0", '"500,000.0"'))
    with pytest.raises(unfolded.InputError, match=r"line 2: link.sample_rate_hz is '500,000.0'"):
        unfolded.read_results(path)
