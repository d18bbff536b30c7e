"""What release 1.0.0 promised. `released_interface.json` records it, and never changes."""

import inspect
import json
import pkgutil
from operator import attrgetter

import pytest
import yaml

import unfolded
from tests.support import DATA, ROOT, run, small_link

RELEASED = json.loads((DATA / "released_interface.json").read_text())


def flat(config, prefix=""):
    for key, value in config.items():
        yield from (
            flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]
        )


def plain(settings):
    return json.loads(json.dumps(settings.model_dump()))


def test_public_names_and_the_manuals_module_paths():
    assert set(RELEASED["names"]) <= set(unfolded.__all__)
    for path in (*RELEASED["names"], *RELEASED["paths"]):
        assert pkgutil.resolve_name(f"unfolded.{path}")
    for name in RELEASED["experiments"]:
        assert (ROOT / f"conf/experiment/{name}.yaml").is_file()


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_call_takes_its_arguments_in_order_and_by_name(name):
    """In the record, `*` marks an argument that is given by name, and `=` one with a default."""
    signature, released = inspect.signature(attrgetter(name)(unfolded)), RELEASED["calls"][name]
    own = ["self"] * ("self" in signature.parameters)
    ordered = own + [text.strip("=") for text in released if not text.startswith("*")]
    assert list(signature.parameters)[: len(ordered)] == ordered
    signature.bind(*own, **{text.strip("*="): None for text in released})
    signature.bind(*own, **{text.strip("*"): None for text in released if not text.endswith("=")})


def test_the_members_of_the_operator_and_of_what_receivers_return():
    link = small_link("multi_relay")
    observation, truth = link.draw(2, 10.0)
    operator = link.operator(observation)
    assert operator.observation is observation and operator.link is link
    assert operator.received.shape == (2, *link.grid) and link.batch_size > 0
    mean, variance = operator.link.constellation.posterior(*operator.no_symbols())
    coefficients, covariance = operator.estimate_channel(mean, variance, 1.0)
    assert covariance.shape == (2, operator.prior.size, operator.prior.size)
    response = operator.prior.response(coefficients)
    assert operator.adjoint(response, operator.apply(response, mean)).shape == mean.shape
    assert unfolded.make_receiver("vi")(observation)[-1].bits.shape == truth.bits.shape
    rows = unfolded.evaluate(link, unfolded.make_receiver("ls"), [10], blocks=2)
    assert isinstance(rows, list) and len({*rows, *rows}) == len(rows)


@pytest.mark.parametrize("verb", RELEASED["verbs"])
def test_a_verbs_keys_and_defaults(cli, verb):
    shown = cli(verb, "--help").split("as they would be used:")[1].split("\nFlags")[0]
    assert RELEASED["verbs"][verb].items() <= dict(flat(yaml.safe_load(shown))).items()


def test_the_keys_and_defaults_of_links_and_receivers():
    for name, defaults in RELEASED["links"].items():
        assert defaults.items() <= plain(unfolded.make_link(name)).items()
    for name, defaults in RELEASED["receivers"].items():
        assert defaults.items() <= plain(unfolded.make_receiver(name).options).items()
    for name, values in RELEASED["values"].items():
        unfolded.make_receiver(name).unfold(values)


@pytest.mark.parametrize("pair", RELEASED["outputs"])
def test_a_seed_gives_the_released_outputs(pair, monkeypatch):
    if pair.endswith(" soft"):  # the release ran every layer on blocks that had settled
        assert outputs(*pair.split()) == pytest.approx(RELEASED["outputs"][pair], rel=0.005)
        monkeypatch.setattr("unfolded.receivers.soft._SETTLED", 0)
    assert outputs(*pair.split()) == pytest.approx(RELEASED["outputs"][pair], rel=1e-4)


def outputs(link, name):
    blocks = small_link(link, name).draw(4, 15.0, seed=7, precision="double")
    options = unfolded.make_receiver(name).options.former_values()  # before any correction
    estimate = run(unfolded.make_receiver(name, **options), *blocks)[-1]
    return [float(x.abs().mean()) for x in (estimate.symbols, estimate.channels["end_to_end"])]
