"""What a link makes of a channel file: its warnings, its prior and its intervals."""

import re
import runpy
import warnings

import numpy as np
import pytest
import torch

from tests.support import RELAYS, ROOT, close, normal, small_link
from unfolded import Hop, Random, SettingsWarning, evaluate, make_link
from unfolded.channels.fading import cascaded
from unfolded.channels.fitting import fit_taps, fit_time
from unfolded.channels.structure import Part, Structure
from unfolded.evaluation.intervals import Ratio

pytestmark = pytest.mark.filterwarnings("error::unfolded.SettingsWarning")

FLAT = normal(600, 4).numpy()
DECAYING = normal(100, 40).numpy() * np.exp(-np.arange(40) / 8)
ROUTE = FLAT * np.linspace(1, 10, 600)[:, None] ** -1.5
TWO_PATHS = normal(2000, 2).numpy() @ np.sinc(np.arange(8) - np.c_[[2.4, 3.5]])


@pytest.fixture
def saved(tmp_path):
    def save(values):
        np.save(path := tmp_path / f"c{len(list(tmp_path.iterdir()))}.npy", values)
        return path

    return save


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (DECAYING.T, r"swapped.*axes=\[taps,realisations\]"),
        (np.fft.fft(FLAT, 64), r"look like tones.*axes=\[realisations,tones\]"),
        (np.c_[DECAYING.real, DECAYING.imag], "complex=halves"),
        (np.c_[FLAT.real, FLAT.imag], "complex=halves"),
        (FLAT * np.c_[np.arange(600) % 2], "300 of its 600 realisations are zero"),
        (ROUTE, r"test split has 1\d dB less energy"),
    ],
)
def test_a_file_that_looks_wrong_is_named(saved, values, message):
    with pytest.warns(SettingsWarning) as said:
        make_link("sfbc_relay", channel_file=saved(values))
    assert re.search(f"c0.npy: .*{message}", str(said[0].message))


def test_clean_files_get_no_warning(saved):
    files = [FLAT, FLAT[:, :1], DECAYING, TWO_PATHS, FLAT + 3, DECAYING.real]
    files += [normal(10 + 3 * n, 1 + n % 8, seed=n).numpy() for n in range(40)]
    for values in files:
        make_link("sfbc_relay", channel_file=saved(values))


@pytest.mark.parametrize("keys", [{"channel_splits": "shuffled"}, {"channel_power": "realisation"}])
def test_either_remedy_gives_splits_of_equal_energy(saved, keys):
    splits = make_link("sfbc_relay", channel_file=saved(ROUTE), **keys).every_hop.pool.splits
    assert abs(10 * np.log10(np.mean(np.abs(splits["test"]) ** 2) * 4)) < 2.5
    assert len({complex(row[0, 0]) for part in splits.values() for row in part}) == 600


def test_a_file_at_another_rate_is_named(tmp_path):
    np.savez(tmp_path / "c.npz", taps=FLAT, format_version=1, antennas=1, sample_rate_hz=2e7)
    make_link("sfbc_relay", channel_file=tmp_path / "c.npz", sample_rate_hz=2e7)
    with pytest.warns(SettingsWarning, match="sampled at 2e.07 Hz.*sample_rate_hz=10000000"):
        make_link("sfbc_relay", channel_file=tmp_path / "c.npz")


def lmmse_error_db(mean, covariance, test, noise):
    gain = covariance @ np.linalg.inv(covariance + noise * np.eye(len(mean)))
    bias = np.mean(np.sum(np.abs((test - mean) @ (np.eye(len(mean)) - gain).T) ** 2, 1))
    return 10 * np.log10(bias + noise * np.sum(np.abs(gain) ** 2))


@pytest.mark.parametrize("rows", [70, 700])
@pytest.mark.parametrize("kind", ["two paths", "independent", "static"])
def test_the_fit_is_as_good_as_the_better_simple_prior(kind, rows):
    independent = normal(2000, 60).numpy() * np.exp(-np.arange(60) / 20)
    values = {"two paths": TWO_PATHS, "independent": independent, "static": independent + 9}[kind]
    values = values / np.sqrt(np.mean(np.abs(values) ** 2) * values.shape[1])
    train, test = values[:rows], values[1000:]
    moments, zero = train.T @ train.conj() / rows, np.zeros(values.shape[1])
    for noise in (1e-2, 1e-3, 1e-5):
        simple = (
            lmmse_error_db(zero, x, test, noise) for x in (moments, np.diag(np.diag(moments)))
        )
        assert lmmse_error_db(*fit_taps(train[..., None]), test, noise) < min(simple) + 0.3


def test_the_posterior_is_the_textbooks_with_a_mean_and_a_covariance(saved):
    kind = runpy.run_path(ROOT / "examples/own_link.py")["PointToPoint"]
    link = kind(subcarriers=16, channel_file=saved(TWO_PATHS + 2j * np.eye(8)[1]))
    observation, truth = link.draw(1, 5.0, precision="double")
    operator, structure = link.operator(observation), link.channel.structure
    found = operator.estimate_channel(truth.symbols, torch.zeros(1, 16).double())[0]
    sent = (truth.symbols + observation.pilots[:, 0]).numpy()[0]
    rows, covariance = sent[:, None] * np.fft.fft(np.eye(16))[:, :8], structure.parts[0].across
    noise = float(observation.noise_variance) * np.eye(16)
    gain = covariance @ rows.conj().T @ np.linalg.inv(rows @ covariance @ rows.conj().T + noise)
    wanted = structure.mean + gain @ (operator.received[0, 0].numpy() - rows @ structure.mean)
    close(operator.channels(found)["end_to_end"][0, :, 0], wanted, 1e-4)
    assert abs(structure.mean[1]) > 0.7


def test_a_cascade_has_the_moments_of_convolved_draws():
    mixing, mean = normal(2, 3, 3).numpy() * 0.4, normal(2, 3, seed=1).numpy()
    hops = [
        Hop(
            np.ones(3),
            np.ones((1, 1)),
            structure=Structure(m, (Part(a.T @ a.conj(), np.ones((1, 1))),)),
        )
        for a, m in zip(mixing, mean, strict=True)
    ]
    spectra = np.fft.fft(normal(2, 100_000, 3, seed=2).numpy() @ mixing + mean[:, None], 5)
    draws, found = np.fft.ifft(spectra.prod(0)), cascaded(*hops).structure
    close(found.mean, draws.mean(0), 0.03)
    close(found.moments, draws.T @ draws.conj() / len(draws), 0.04)


@pytest.mark.parametrize("name", RELAYS)
def test_the_fitted_prior_gains_on_every_link(saved, name):
    path = saved(normal(300, 1).numpy() * [1, 0.8j] + 0.02 * normal(300, 2, seed=1).numpy())
    found = {}
    for prior in ("fitted", "independent"):
        link = small_link(name, channel_file=path, channel_prior=prior)
        rows = evaluate(link, ["soft", "genie", "lmmse"], 10, blocks=64).final()
        found[prior] = [row.value for row in rows if row.metric == "nmse_db"]
    (soft, genie, lmmse), (plain_soft, plain_genie, sampled) = found.values()
    assert soft < plain_soft - 0.5 and genie < plain_genie - 0.5 and lmmse < sampled + 0.5


@pytest.mark.parametrize("noise", [0.003, 0.1])
def test_measurement_noise_does_not_become_rank(noise):
    hop = Hop.jakes(np.array([0.9, 0.09, 0.01]), (2e-3,), 256)
    clean = hop.draw(Random(0, precision="double"), 40).numpy()
    factor, roughness = fit_time(clean + noise * normal(*clean.shape).numpy())
    assert 2 <= factor.shape[1] <= 6 and roughness == pytest.approx(3 * noise**2, rel=0.3)
    assert fit_time(clean)[1] < 1e-8


def test_steps_that_jump_are_named(saved):
    jumping = FLAT[:20, :2, None] * normal(20, 1, 16).sgn().numpy()
    with pytest.warns(SettingsWarning, match="jumps from step to step"):
        make_link("ofdma_uplink", symbols=16, overlap=0, channel_file=saved(jumping))


def test_intervals_cover_the_population_though_the_file_is_small():
    random, hits, widths = np.random.default_rng(0), np.zeros(2), []
    for _ in range(200):
        effects, rows = random.gamma(4, 0.25, 20), random.integers(20, size=(2000, 2))
        errors, totals = effects[rows].mean(1) * random.exponential(size=2000), np.ones(2000)
        plain, aware = Ratio(), Ratio()
        for ratio in (plain, aware):
            ratio.add(errors, totals)
        aware.attribute(errors, totals, rows, 20)
        hits += [ratio.level().low < 0 < ratio.level().high for ratio in (plain, aware)]
        widths.append(aware.level().high - aware.level().value)
    assert hits[0] < 100 and hits[1] >= 180
    assert np.mean(widths) == pytest.approx(4.343 * 2.09 * 0.5 / np.sqrt(20), rel=0.15)


@pytest.mark.parametrize("name", ["multi_relay", "single_carrier_relay", "mimo_uplink"])
def test_more_blocks_do_not_make_a_small_file_look_certain(saved, name):
    def width(rows):
        shape = (rows, 4, 1) if name == "mimo_uplink" else (rows, 1)
        with warnings.catch_warnings(action="ignore"):
            link = small_link(name, channel_file=saved(normal(*shape).numpy()))
        found = evaluate(link, "perfect_csi", 3, blocks=1500).final()
        return next((x.ci_high - x.ci_low) / x.value for x in found if x.metric == "ber")

    assert width(50) > 3 * width(50_000)
