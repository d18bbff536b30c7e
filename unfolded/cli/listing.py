"""`unfolded list`."""

from collections.abc import Sequence
from importlib.resources import files

from unfolded.channels.profiles import PROFILES
from unfolded.cli.sources import CONFIG_MODULE, keys_of
from unfolded.detectors import DETECTORS
from unfolded.errors import unknown
from unfolded.estimators import ESTIMATORS
from unfolded.formats.weights import shipped_design, shipped_weights
from unfolded.links import LINKS
from unfolded.links.source import ARRAY_PROFILES
from unfolded.receivers import RECEIVERS
from unfolded.receivers.coverage import summary, where_it_runs
from unfolded.receivers.names import METHODS
from unfolded.reporting.tables import print_table


def show(arguments: Sequence[str]) -> None:
    names = [argument.rpartition("=")[2] for argument in arguments]
    for name in names:
        if name not in LINKS and name not in METHODS:
            raise unknown(
                "link or receiver", name, [*LINKS, *METHODS], "`unfolded list` shows them."
            )
        _show_one(name)
    if names:
        return
    rows = []
    for name, link in LINKS.items():
        shipped = [*shipped_weights(name), *["a design"] * bool(shipped_design(name))]
        rows.append((name, summary(link), ", ".join(shipped)))
    print_table("Links", ["link", "what it is", "shipped weights"], rows)
    for title, kinds in (
        ("Receivers", RECEIVERS),
        ("Estimators, for receiver=ESTIMATOR+DETECTOR", ESTIMATORS),
        ("Detectors, for receiver=ESTIMATOR+DETECTOR", DETECTORS),
    ):
        rows = [
            (name, summary(kind), where_it_runs(name, brief=True)) for name, kind in kinds.items()
        ]
        print_table(title, ["name", "what it does", "runs on"], rows)
    print("* only with other settings of the link, which `unfolded list NAME` shows")
    experiments = [path.name for path in (files(CONFIG_MODULE) / "experiment").iterdir()]
    print("Delay profiles:", ", ".join(PROFILES))
    print("On mimo_uplink also:", ", ".join(ARRAY_PROFILES))
    print("Experiments:", ", ".join(sorted(name.removesuffix(".yaml") for name in experiments)))
    print("`unfolded list NAME` shows the keys of a link, receiver, estimator or detector.")


def _show_one(name: str) -> None:
    group = "link" if name in LINKS else "receiver"
    rows = []
    for key, value in keys_of(group, name).items():
        shown = list(value) if isinstance(value, tuple) else value
        rows.append((f"{group}.{key}", "null" if shown is None else shown))
    print(f"{name}: {summary(LINKS.get(name) or METHODS[name])}")
    if group == "receiver":
        print(f"It runs on {where_it_runs(name)}.")
    print_table("", ["key", "default"], rows)
    if group == "receiver" and (learnables := METHODS[name]().learnables):
        print("trainer.learn takes:", ", ".join(learnables))
