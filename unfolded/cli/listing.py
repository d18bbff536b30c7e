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
from unfolded.links.base import Link
from unfolded.links.source import ARRAY_PROFILES
from unfolded.receivers import RECEIVERS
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
        rows.append((name, _summary(link), ", ".join(shipped)))
    print_table("Links", ["link", "what it is", "pretrained receivers"], rows)
    rows = [
        (name, "every link" if Link in kind.links else kind.links[0].name, _summary(kind))
        for name, kind in RECEIVERS.items()
    ]
    print_table("Receivers", ["receiver", "serves", "what it is"], rows)
    for title, parts in ("Estimators", ESTIMATORS), ("Detectors", DETECTORS):
        lines = [(name, _summary(kind)) for name, kind in parts.items()]
        print_table(f"{title}, for receiver=ESTIMATOR+DETECTOR", ["name", "what it is"], lines)
    experiments = [path.name for path in (files(CONFIG_MODULE) / "experiment").iterdir()]
    print("Profiles:", ", ".join(PROFILES))
    print("On mimo_uplink also:", ", ".join(ARRAY_PROFILES))
    print("Experiments:", ", ".join(sorted(name.removesuffix(".yaml") for name in experiments)))
    print("`unfolded list NAME` shows the keys of a link or a receiver.")


def _show_one(name: str) -> None:
    group = "link" if name in LINKS else "receiver"
    rows = []
    for key, value in keys_of(group, name).items():
        shown = list(value) if isinstance(value, tuple) else value
        rows.append((f"{group}.{key}", "null" if shown is None else shown))
    print(f"{name}: {_summary(LINKS.get(name) or METHODS[name])}")
    print_table("", ["key", "default"], rows)
    if group == "receiver" and (learnables := METHODS[name]().learnables):
        print("trainer.learn takes:", ", ".join(learnables))


def _summary(kind: type) -> str:
    return (kind.__doc__ or "").split("\n")[0]
