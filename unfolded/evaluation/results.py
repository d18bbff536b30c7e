"""Result rows, and the names of the curves that they make."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from unfolded.errors import InputError
from unfolded.settings import as_override

CurveKey = tuple[str, ...]

_MOST_KEYS_IN_A_LABEL = 2


@dataclass(frozen=True)
class Result:
    """One row of results: the value of one metric at one SNR and one iteration.

    `evaluate` and `read_results` return lists of these rows. The row with the highest iteration is
    the receiver's final result at that SNR.

    Attributes:
        link: The name of the link.
        receiver: The name of the receiver.
        snr_db: The signal-to-noise ratio in dB, as the link defines it.
        iteration: The iteration that was scored, where 0 is the receiver's start.
        metric: The name of the metric, such as "ber" or "nmse_db".
        value: The measured value. It is in dB if the metric's name ends in `_db`.
        ci_low: The lower end of the 95 % confidence interval, in the unit of `value`.
        ci_high: The upper end of that interval.
        blocks: The number of blocks that were simulated.
        seed: The seed that fixed those blocks.
        settings: The keys that differ from their defaults, as "key=value" separated by spaces.
        weights: Where the weights came from. It is empty for a classical receiver.
        recipe: A digest that is equal for weights whose training differed only in its seed.
        label: The name that you gave the receiver in `evaluate`, if any.
        config: Every setting behind the row, defaults included, as `{"link.pilots": 16, ...}`.
    """

    link: str
    receiver: str
    snr_db: float
    iteration: int
    metric: str
    value: float
    ci_low: float
    ci_high: float
    blocks: int
    seed: int
    settings: str
    weights: str
    recipe: str
    label: str = ""
    config: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def curve(self) -> CurveKey:
        return self.link, self.receiver, self.settings, self.weights, self.recipe, self.label

    @property
    def overrides(self) -> dict[str, str]:
        """The keys that differ from their defaults, each with its value as text."""
        parts = re.split(r" (?=(?:\w+(?:\.\w+)+|precision|split)=)", self.settings)
        return dict(part.partition("=")[::2] for part in parts if part)


COLUMNS = [column.name for column in fields(Result) if column.name != "config"]


class Results(list[Result]):
    """A list of `Result` rows."""

    def __add__(self, other: list[Result]) -> "Results":  # type: ignore[override]
        return Results([*self, *other])

    def final(self) -> "Results":
        """Keep the last iteration of each point."""
        return final(self)

    def to_pandas(self) -> Any:
        """A DataFrame with a column for each setting. `label` always names the receiver."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas: pip install pandas") from None
        columns, rows = as_table(self)
        labels = [row.label or row.receiver + ", trained" * bool(row.weights) for row in self]
        return pandas.DataFrame(rows, columns=columns).assign(label=labels)


def as_table(results: Sequence[Result]) -> tuple[list[str], list[list[Any]]]:
    """Return the column names and the rows, with a column for each setting."""
    keys = config_keys(results)
    rows = [[*(getattr(r, name) for name in COLUMNS), *map(r.config.get, keys)] for r in results]
    return [*COLUMNS, *keys], rows


def config_keys(results: Iterable[Result]) -> list[str]:
    return list(dict.fromkeys(key for row in results for key in row.config))


def final(results: Iterable[Result]) -> Results:
    """Keep the last iteration of each point."""
    last: dict[object, Result] = {}
    for row in results:
        point = row.curve, row.seed, row.snr_db, row.metric
        if point not in last or row.iteration >= last[point].iteration:
            last[point] = row
    return Results(last.values())


def curve_labels(results: Iterable[Result]) -> dict[CurveKey, str]:
    """Give each curve a short name, which tells it from the others."""
    curves = {row.curve: row for row in results}
    labels, seen = {}, Counter[str]()
    for key, row in curves.items():
        label = _label(row, list(curves.values()))
        seen[label] += 1
        labels[key] = label if seen[label] == 1 else f"{label} ({seen[label]})"
    return labels


def _label(row: Result, curves: Sequence[Result]) -> str:
    # A name of the user's own already tells the receiver from those with other names.
    peers = [other for other in curves if other.label == row.label] if row.label else curves
    same_link = [other for other in peers if other.link == row.link]
    kind = row.receiver, bool(row.weights)
    alike = [other for other in same_link if (other.receiver, bool(other.weights)) == kind]
    shown = {
        key: value
        for key, value in row.overrides.items()
        if any(other.overrides.get(key) != value for other in peers)
    }
    shown |= _differing(row, same_link, "link.", "mismatch.") | _differing(row, alike, "receiver.")
    parts = [row.link] * (len(same_link) < len(peers)) + [row.label or row.receiver]
    if row.weights:
        trainer = _differing(row, alike, "trainer.")
        if len(trainer) <= _MOST_KEYS_IN_A_LABEL:
            shown |= trainer
        namesakes = {
            other.weights
            for other in alike
            if all(other.config.get(key) == row.config.get(key) for key in shown)
        }
        if len(namesakes) > 1:
            parts.append(f"trained ({row.weights})")
        elif not row.label:
            parts.append("trained")
    short = (re.sub(r"^(link|receiver|trainer)\.", "", f"{k}={v}") for k, v in shown.items())
    return ", ".join([*parts, *short])


def _differing(row: Result, others: Sequence[Result], *groups: str) -> dict[str, str]:
    return {
        key: as_override(value)
        for key, value in row.config.items()
        if key.startswith(groups) and any(o.config.get(key, value) != value for o in others)
    }
