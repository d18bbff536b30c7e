"""What each release promised. The files `released_interface_*.json` record it, and never change.

A later record leaves out the paths and calls that an earlier one holds.
"""

import inspect
import json
import pkgutil
from operator import attrgetter

import pytest
import torch
import yaml

import unfolded
from tests.support import DATA, ROOT, run, small_link
from unfolded.errors import unwarned

FIRST, SECOND = RELEASES = [
    json.loads(path.read_text()) for path in sorted(DATA.glob("released_interface_*.json"))
]


def recorded(section):
    return [
        pytest.param(*pair, id=f"{number}-{pair[0]}")
        for number, release in enumerate(RELEASES)
        for pair in release[section].items()
    ]


def flat(config, prefix=""):
    for key, value in config.items():
        yield from (
            flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
        )


def plain(settings):
    return json.loads(json.dumps(settings.model_dump()))


@pytest.mark.parametrize("release", RELEASES)
def test_public_names_and_the_manuals_module_paths(release):
    assert set(release["names"]) <= set(unfolded.__all__)
    for path in (*release["names"], *release["paths"]):
        assert pkgutil.resolve_name(f"unfolded.{path}")
    for name in release["experiments"]:
        assert (ROOT / f"conf/experiment/{name}.yaml").is_file()


@pytest.mark.parametrize(("name", "released"), recorded("calls"))
def test_a_call_takes_its_arguments_in_order_and_by_name(name, released):
    """In the record, `*` marks an argument that is given by name, and `=` one with a default."""
    signature = inspect.signature(attrgetter(name)(unfolded))
    own = ["self"] * ("self" in signature.parameters)
    ordered = own + [text.strip("=") for text in released if not text.startswith("*")]
    assert list(signature.parameters)[: len(ordered)] == ordered
    signature.bind(*own, **{text.strip("*="): None for text in released})
    signature.bind(*own, **{text.strip("*"): None for text in released if not text.endswith("=")})


def test_the_members_of_the_operator_and_of_what_receivers_return():
    for name, members in SECOND["members"].items():
        assert set(members) <= set(dir(getattr(unfolded, name)))
    link = small_link("multi_relay")
    observation, truth = link.draw(2, 10.0)
    operator = link.operator(observation)
    assert operator.observation is observation and operator.link is link
    assert operator.received.shape == (2, *link.grid) and link.batch_size > 0
    mean, variance = operator.link.constellation.posterior(*operator.no_symbols())
    coefficients, covariance = operator.estimate_channel(mean, variance, 1.0)
    assert covariance.shape == (2, operator.prior.size, operator.prior.size)
    response = operator.prior.response(coefficients)
    assert operator.prior.error_power(covariance).shape == response.shape
    assert operator.adjoint(response, operator.apply(response, mean)).shape == mean.shape
    assert unfolded.make_receiver("vi")(observation)[-1].bits.shape == truth.bits.shape
    rows = unfolded.evaluate(link, unfolded.make_receiver("ls"), [10], blocks=2)
    assert isinstance(rows, list) and len({*rows, *rows}) == len(rows)


@pytest.mark.parametrize(("verb", "keys"), recorded("verbs"))
def test_a_verbs_keys_and_defaults(cli, verb, keys):
    shown = cli(verb, "--help").split("as they would be used:")[1].split("\nFlags")[0]
    assert keys.items() <= dict(flat(yaml.safe_load(shown))).items()


@pytest.mark.parametrize("release", RELEASES)
def test_the_keys_and_defaults_of_links_and_receivers(release):
    for name, defaults in release["links"].items():
        assert defaults.items() <= plain(unfolded.make_link(name)).items()
    for name, defaults in release["receivers"].items():
        assert defaults.items() <= plain(unfolded.make_receiver(name).options).items()
    for name, values in release["values"].items():
        unfolded.make_receiver(name).unfold(values)


@pytest.mark.parametrize("pair", FIRST["outputs"])
def test_a_seed_gives_the_released_outputs(pair, monkeypatch):
    if pair.endswith(" soft"):  # the release ran every layer on blocks that had settled
        assert outputs(*pair.split()) == pytest.approx(FIRST["outputs"][pair], rel=0.005)
        monkeypatch.setattr("unfolded.detectors.cancellation._SETTLED", 0)
    assert outputs(*pair.split()) == pytest.approx(FIRST["outputs"][pair], rel=1e-4)


def outputs(link, name):
    blocks = small_link(link, name).draw(4, 15.0, seed=7, precision="double")
    options = unfolded.make_receiver(name).options.former_values()  # before any correction
    estimate = run(unfolded.make_receiver(name, **options), *blocks)[-1]
    return [float(x.abs().mean()) for x in (estimate.symbols, estimate.channels["end_to_end"])]


def levels(link, receiver):
    with torch.no_grad(), unwarned():
        found = run(receiver, *link.draw(2, 15.0, seed=7, precision="double"))[-1]
    return [float(x.abs().mean()) for x in (found.symbols, found.channels["end_to_end"], found.llr)]


def check_levels(link, receiver, released, monkeypatch):
    """As released, once the two savings that move an output slightly are switched off."""
    ends_early = link.operator.settles_fast and receiver.name in ("soft", "adaptive")
    if ends_early or (link.name, receiver.name) == ("sfbc_relay", "adaptive"):
        assert levels(link, receiver) == pytest.approx(released, rel=0.005)
        monkeypatch.setattr(link.operator, "settles_fast", False)
        # In lanes, the pilots' offset follows a new noise level within the same layer.
        monkeypatch.setattr(link.operator, "packed", lambda operator: operator)
    assert levels(link, receiver) == pytest.approx(released, rel=1e-4)


@pytest.mark.parametrize("pair", SECOND["outputs"])
def test_a_seed_gives_the_second_releases_outputs(pair, monkeypatch):
    link, name = pair.split()
    receiver = unfolded.make_receiver(name)
    check_levels(small_link(link, name), receiver, SECOND["outputs"][pair], monkeypatch)


@pytest.mark.parametrize("stem", SECOND["shipped"])
def test_weights_that_shipped_give_the_outputs_that_they_gave(stem, monkeypatch):
    link, name, *kind = stem.split("-")
    folders = DATA / "formats/v2", ROOT / "unfolded/pretrained/1.1", ROOT / "unfolded/pretrained"
    path = next(path for folder in folders for path in folder.glob(f"{stem}.pt"))
    if kind == ["design"]:
        small = {"subcarriers": 48, "cyclic_prefix": 3} if link == "mimo_uplink" else {}
        link = unfolded.make_link(link, design=path, **small)
    else:
        link = small_link(link, name, **{"modulation": "16qam"} if kind else {})
    receiver = unfolded.make_receiver(name, weights=path)
    check_levels(link, receiver, SECOND["shipped"][stem], monkeypatch)
