from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded
from tests.receivers.test_numerical_range import LargestTensor
from tests.support import close, normal, small_link
from unfolded import make_link, make_receiver, score
from unfolded.evaluation.metrics import channel_errors
from unfolded.priors.adapted import AdaptedPrior, Likelihood
from unfolded.priors.delays import DelayGrid, Sampling
from unfolded.receivers.adaptive_array import problem_of

SLOT = {"subcarriers": 96, "cyclic_prefix": 7, "subcarrier_spacing_hz": 60e3, "antennas": 8}


def link_with(**changes):
    return make_link("mimo_uplink", **SLOT | changes)


def nmse(receiver, batch):
    with torch.no_grad():
        return [score(estimate, batch[1])["nmse_db"] for estimate in receiver(batch[0])]


@pytest.mark.parametrize(("spacing", "hole"), [(1, 99), (3, 99), (3, -4)])
def test_one_pass_is_the_dense_gaussian_estimate_and_gives_its_statistics(spacing, hole):
    tones = np.setdiff1d(np.arange(-12, 13), hole)[:24]
    grid, mask = DelayGrid(tones, 0.0), np.arange(24) % spacing == spacing - 1
    prior, heard = AdaptedPrior(grid, 1, 1), normal(24) * torch.tensor(mask)
    weights = torch.tensor([[[mask.mean()]]])
    noise = torch.ones(1, 1, 1, 1, dtype=torch.complex128)
    evidence = Likelihood(
        np.arange(1),
        Sampling(grid, mask[None], spacing),
        heard.reshape(1, 1, 1, 1, 24),
        weights,
        noise,
    )
    view, variances = prior.view(None, evidence), normal(len(grid.delays), seed=1).abs().square()
    belief = replace(prior.adapt(None, view, None), variances=variances.reshape(1, 1, 1, -1))
    given = []
    belief = prior.adapt(belief, view, lambda *parts: given.extend(parts) or parts[0])

    atoms = np.exp(-2j * np.pi * np.outer(tones, grid.delays) / grid.span) / np.sqrt(24)
    seen, variances = atoms[mask], variances.numpy()
    inverse = np.linalg.inv((seen * variances) @ seen.conj().T + np.eye(mask.sum()))
    correlation = seen.conj().T @ inverse @ heard[mask].numpy()
    sensitivity = np.diag(seen.conj().T @ inverse @ seen).real
    close(prior.response(belief).flatten(), atoms @ (variances * correlation), 1e-3)
    close(given[1].flatten(), np.abs(correlation) ** 2 / sensitivity, 1e-3)
    close((given[0] * given[2]).flatten(), variances * sensitivity, 1e-3)


@pytest.mark.parametrize("training", ["orthogonal", "superimposed"])
def test_the_datas_gradient_is_that_of_the_likelihood_with_the_symbols_summed_out(training):
    link = small_link("mimo_uplink", users=1, training=training)
    observation, truth = link.draw(1, 3.0, precision="double")
    operator = link.operator(observation)
    channel = link.at_data(truth.channels["end_to_end"]).requires_grad_()
    slot, noise = problem_of(operator).whole, operator.noise_variance
    with torch.no_grad():
        found, _ = slot.data_gradient(slot.detect(channel, noise, None))
    points = torch.tensor(link.constellation.points)[:, None, None] * link.data_power**0.5
    sent = points + link.at_data(observation.pilots).flatten()
    heard = link.at_data(operator.by_antenna(operator.received))
    distances = (heard - channel[0] * sent).abs().square().sum(1) / observation.noise_variance
    (-distances).logsumexp(0).sum().backward()
    close(found, channel.grad / 2, 1e-4)


@pytest.mark.parametrize("speed", [3, 500])
def test_it_beats_lmmse_from_pilots_and_gains_again_from_the_data(speed):
    link = link_with(speed_km_h=speed)
    batch = link.draw(8, 3.0)
    pilots, *_, data = nmse(make_receiver("adaptive", weights="pretrained", link=link), batch)
    assert pilots < nmse(make_receiver("lmmse"), batch)[0] - 0.3 and data < pilots - 2


def test_it_finds_the_doppler_and_reads_none_of_the_links_statistics():
    observation, _ = link_with(speed_km_h=600, clusters=40).draw(8, 20.0)
    receiver, misled = make_receiver("adaptive"), link_with(speed_km_h=0, delay_spread_ns=1e4)
    close(receiver(replace(observation, link=misled))[-1].llr, receiver(observation)[-1].llr)
    layer = unfolded.Layer(0, observation.noise_variance[:, None])
    belief = (
        receiver.start(misled.operator(replace(observation, link=misled)), layer).fits[0].belief
    )
    found = belief.spread.square().mean().sqrt()
    wanted = 2 * np.pi * observation.link.scene.cycles_a_symbol / np.sqrt(2)
    assert float(found) == pytest.approx(wanted, rel=0.15)


@pytest.mark.parametrize("snr_db", [-5, 15])
@pytest.mark.parametrize("name", ["adaptive", "lmmse", "ls_linear"])
def test_the_stated_error_variance_is_the_error(name, snr_db):
    link = link_with()
    observation, truth = link.draw(8, snr_db)
    weights = "pretrained" if name == "adaptive" else None
    for estimate in make_receiver(name, weights=weights, link=link)(observation)[::2]:
        ratio = (
            estimate.channel_variance.sum() / channel_errors(estimate, truth, "end_to_end")[0].sum()
        )
        assert 0.6 < ratio < 1.6


@pytest.mark.parametrize(
    "changes",
    [
        {"users": 1, "antennas": 1},
        {"users": 7, "antennas": 12, "guard_tones": [5, 8], "dc_null": True},
        {"pilot_symbols": [3]},
        {"training": "superimposed"},
        {"antennas": 16, "antenna_rows": 1},
    ],
    ids=str,
)
def test_the_shipped_weights_serve_other_slots(changes):
    link = link_with(**changes)
    batch = link.draw(4, 10.0)
    found = nmse(make_receiver("adaptive", weights="pretrained", link=link), batch)
    assert found[-1] < min(found[0], nmse(make_receiver("lmmse"), batch)[0]) - 1


def test_the_panels_shape_gains_where_it_is_true_and_costs_little_where_it_is_not():
    observation, truth = link_with(antennas=16).draw(6, 0.0)
    order = torch.randperm(16, generator=torch.Generator().manual_seed(0))
    shuffled = (
        replace(observation, samples=observation.samples[:, order]),
        replace(truth, channels={"end_to_end": truth.channels["end_to_end"][:, :, order]}),
    )
    receiver = make_receiver("adaptive", iterations=0)
    line = replace(observation, link=link_with(antennas=16, antenna_rows=1))
    plain = nmse(receiver, (line, truth))[0]
    assert nmse(receiver, (observation, truth))[0] < plain - 0.3
    assert nmse(receiver, shuffled)[0] < plain + 0.7


def test_no_matrix_spans_users_antennas_and_delays():
    observation, truth = make_link("mimo_uplink").draw(1, 0.0)
    with LargestTensor() as watcher, torch.no_grad():
        make_receiver("adaptive", iterations=1)(observation)
    # Such a matrix would have (4·16·312)² entries, 700 times as many as the channel.
    assert watcher.values < 8 * truth.channels["end_to_end"].numel()


@pytest.mark.parametrize("name", ["adaptive", "cnn"])
def test_training_with_the_default_loss_lowers_the_error(name):
    link = small_link("mimo_uplink")
    receiver = make_receiver(name, iterations=0)
    keys = {"max_steps": 25, "blocks": 8, "snr_db": [-5, 0], "validation_batches": 1}
    trained, batch = unfolded.train(link, receiver, **keys), link.draw(64, -3.0)
    assert nmse(trained, batch)[0] < nmse(receiver, batch)[0] - 0.1


def test_a_long_channel_at_a_high_snr_gets_the_directions_that_it_needs(tmp_path, monkeypatch):
    rows = "".join(f"{delay},0\n" for delay in range(0, 3200, 50))
    (tmp_path / "long.csv").write_text("delay_ns,power_db\n" + rows)
    link = link_with(subcarriers=192, users=1, antennas=2, profile=str(tmp_path / "long.csv"))
    receiver, batch = make_receiver("adaptive", weights="pretrained", link=link), link.draw(2, 30.0)
    assert nmse(receiver, batch)[-1] < -35
    monkeypatch.setattr("unfolded.priors.delays._MOST_OUTSIDE", np.inf)
    assert nmse(receiver, batch)[-1] > -20
