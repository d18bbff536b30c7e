"""`evaluate`: receivers on a link, over SNRs and any other settings."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field

from unfolded.dsp.random import find_device, seeded_layers
from unfolded.errors import InputError, unknown, warn
from unfolded.evaluation.cost import Cost, measure_cost
from unfolded.evaluation.mismatch import Mismatch
from unfolded.evaluation.monte_carlo import Plan, ScoredSplit, Seed
from unfolded.evaluation.results import Results
from unfolded.evaluation.tally import Blocks, Stop
from unfolded.links import make_link
from unfolded.links.base import Link
from unfolded.machine import WorkerCount
from unfolded.process import using_threads
from unfolded.receivers.making import with_options
from unfolded.reporting.tracking import WandbSettings
from unfolded.runs.contenders import (
    Contender,
    GivenReceiver,
    make_contender,
    make_contenders,
    warn_of_misuse,
)
from unfolded.runs.curves import Setup, measure_curves, publish
from unfolded.runs.folder import claimed, with_its_weights
from unfolded.runs.keys import ReceiverKeys, SnrList, named_files, python_keys, snr_points
from unfolded.settings import plain
from unfolded.unfolding.receiver import Receiver

_MAX_SETUPS = 10_000


class EvaluateKeys(ReceiverKeys):
    verb: ClassVar[str] = "evaluate"

    baselines: tuple[str | dict[str, Any], ...] = ()
    snr_db: SnrList | None = None
    vary: dict[str, Any] | None = None
    blocks: Blocks | None = None
    seed: Seed = 0
    split: ScoredSplit = "test"
    objective: str = "ber"
    cost: bool = False
    workers: WorkerCount | None = None
    stop: Stop = Stop()
    mismatch: Mismatch = Mismatch()
    wandb: WandbSettings = Field(default_factory=WandbSettings)


class Evaluation:
    """An evaluation whose every point has been checked."""

    def __init__(self, keys: EvaluateKeys, link: Link, contenders: Sequence[Contender]) -> None:
        self.keys, self._link, self._contenders = keys, link, contenders
        self._levels = list(dict.fromkeys(keys.snr_db or snr_points(link, 7)))
        plan = Plan(**{key: getattr(keys, key) for key in Plan.model_fields})
        self._setups = _setups(link, contenders, plan, keys.vary or {})
        for setup in self._setups:
            warn_of_misuse(setup.receiver, setup.link)
        if keys.blocks and (changes := keys.stop.changes()):
            warn(f"{changes[0]} has no effect with blocks={keys.blocks}")
        changes = [change for setup in self._setups for change in setup.plan.mismatch.changes()]
        if changes and all(each.receiver.needs_truth for each in contenders):
            oracle = contenders[0].receiver.name
            warn(f"{changes[0]} has no effect on {oracle}, which has the truth")

    @classmethod
    def from_keys(cls, keys: EvaluateKeys) -> Self:
        link = keys.make_link()
        given = [keys.receiver_entry, *keys.baselines]
        return cls(keys, link, make_contenders(given, link, keys.seed))

    def run(self, folder: Path | None) -> Results:
        keys = self.keys
        find_device(keys.device)
        with using_threads(keys.threads):
            if folder is None:
                return measure_curves(self._setups, self._levels, None, keys.workers, keys.cost)
            inputs = [source for each in self._contenders for source in each.sources]
            inputs += [name for c in self._setups for name in named_files(c.link)]
            groups = self._link, self._contenders[0].receiver.options
            with claimed(folder, keys, groups, inputs) as tracker:
                results = measure_curves(
                    self._setups, self._levels, folder, keys.workers, keys.cost
                )
                publish(folder, results, tracker)
        return results

    def objective(self, results: Results) -> float:
        """The mean of the metric `objective` over the points of the first receiver."""
        first = results[0].receiver, results[0].weights, results[0].label
        rows = [row for row in results.final() if (row.receiver, row.weights, row.label) == first]
        wanted = self.keys.objective
        if wanted == "ber" and not self._contenders[0].receiver.gives_symbols:
            wanted = "nmse_db"
        values = [row.value for row in rows if row.metric == wanted]
        if not values:
            raise unknown("objective", self.keys.objective, {row.metric for row in rows})
        return sum(values) / len(values)


def evaluate(
    link: Link | str,
    receiver: GivenReceiver | Iterable[GivenReceiver] | Mapping[str, GivenReceiver],
    snr_db: float | Iterable[float] | None = None,
    **keys: Any,
) -> Results:
    """Measure the error rates and the channel error of receivers by Monte Carlo simulation.

    One seed gives every receiver the same blocks, so their results can be compared directly.
    Receivers run in evaluation mode, and an instance that you pass is left as it was.

    Args:
        link: A link, or its name.
        receiver: A name, "name:weights", "estimator+detector", a class or an instance. For several
            receivers, give a list of those, or a dict whose keys are the labels of their curves.
        snr_db: One SNR in dB, or several. By default there are seven over the link's range.
        **keys: The keys of `unfolded evaluate`. `blocks` is the number of blocks at each SNR;
            without it, each SNR runs until its error rate is known well enough. `out` is a folder
            for the results; without it, nothing is written. `vary` maps link, receiver and mismatch
            keys to lists of values, and runs every combination. The others are `seed`, `baselines`,
            `precision`, `device`, `threads`, `workers`, `split` and `cost`, and the dicts `stop`,
            `mismatch` and `wandb`.

    Returns:
        A list with one `Result` for each receiver, SNR, iteration and metric, with its 95 %
            confidence interval. The list's method `final()` keeps only the last iteration, and
            `to_pandas()` makes a DataFrame.

    Examples:
        >>> vary = {"link.pilots": [16, 32]}
        >>> rows = evaluate("multi_relay", "tikhonov", 20, blocks=64, vary=vary)
        >>> [row.config["link.pilots"] for row in rows if row.metric == "ber"]
        [16, 32]
    """
    link = link if isinstance(link, Link) else make_link(link)
    seed, baselines = Plan(seed=keys.get("seed", 0)).seed, keys.pop("baselines", None)
    levels = plain(snr_db)
    if isinstance(levels, Iterable) and not isinstance(levels, str):
        levels = tuple(levels)
    with with_its_weights(keys.get("out")):
        contenders = make_contenders(receiver, link, seed)
        contenders += make_contenders(baselines, link, seed) if baselines else []
        if levels == ():
            return Results()
        distinct = list({repr((each.entry, each.label)): each for each in contenders}.values())
        others = tuple(each.entry for each in distinct[1:])
        given = EvaluateKeys.of(
            link, distinct[0], baselines=others, snr_db=levels, **python_keys(keys)
        )
        return Evaluation(given, link, distinct).run(Path(given.out) if given.out else None)


def cost(
    receiver: GivenReceiver, link: Link | str, snr_db: float | None = None, **keys: Any
) -> Cost:
    """Measure a receiver's size, and the work and time that it needs for one block.

    The multiplications are counted from the operations that PyTorch runs, including transforms and
    linear solves. Tables that depend only on the link's settings are made beforehand, and do not
    count.

    Args:
        receiver: A name, "name:weights", "estimator+detector", a class or an instance.
        link: A link, or its name.
        snr_db: The SNR in dB, by default the middle of the link's range. It matters for receivers
            that stop iterating once a block has converged.
        **keys: `seed`, `precision` and `device`.

    Returns:
        An object with three numbers. `learned_values` counts the real numbers that training sets.
            `multiplications` counts the real multiplications for one block, where a complex product
            is four. `seconds` is the time of a full batch on this computer, divided by its blocks.

    Examples:
        >>> cost("soft:pretrained", "multi_relay").learned_values
        2508
    """
    link, plan = link if isinstance(link, Link) else make_link(link), Plan(**python_keys(keys))
    level = sum(link.snr_range_db) / 2 if snr_db is None else snr_db
    return measure_cost(make_contender(receiver, link, plan.seed).receiver, link, level, plan)


def _setups(
    link: Link, contenders: Sequence[Contender], plan: Plan, vary: Mapping[str, Any]
) -> list[Setup]:
    """Set up every combination of `vary`. A receiver that lacks a key runs once without it."""
    own_keys = [_option_keys(each.receiver) for each in contenders]
    known = {*link.by_key(), *plan.mismatch.by_key()}.union(*own_keys)
    for key, values in vary.items():
        if key not in known:
            raise unknown("key to vary", key, [k for k in known if k.endswith(f".{key}")] or known)
        if not isinstance(values, tuple) or not values:
            raise InputError(f"vary needs a list of values for {key}, not {values!r}")
    if math.prod(map(len, vary.values())) * len(contenders) > _MAX_SETUPS:
        raise InputError(f"vary makes more than {_MAX_SETUPS:,} combinations")

    def combinations(keys: Iterable[str]) -> list[dict[str, Any]]:
        names = [key for key in vary if key in keys]
        fields = [name.partition(".")[2] for name in names]
        every = itertools.product(*(vary[name] for name in names))
        return list({repr(each): dict(zip(fields, each, strict=True)) for each in every}.values())

    links = [link.replace(**each) if each else link for each in combinations(link.by_key())]
    mismatches = [plan.mismatch.replace(**each) for each in combinations(plan.mismatch.by_key())]
    setups = []
    for contender, keys in zip(contenders, own_keys, strict=True):
        for changes, each, mismatch in itertools.product(combinations(keys), links, mismatches):
            with seeded_layers(plan.seed):
                receiver = contender.on(each, link)
                receiver = with_options(receiver, **changes) if changes else receiver
            receiver.check(mismatch.assumed(each))
            setups.append(Setup(each, receiver, plan.replace(mismatch=mismatch), contender.label))
    return setups


def _option_keys(receiver: Receiver) -> set[str]:
    keys = set(receiver.options.by_key())
    return keys if receiver.has_step else keys - {"receiver.iterations"}
