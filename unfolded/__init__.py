"""Deep unfolding of channel estimators on relay links.

>>> import unfolded
>>> link = unfolded.make_link("multi_relay")
>>> observation, truth = link.draw(blocks=256, snr_db=20, seed=1)
>>> estimates = unfolded.make_receiver("vi")(observation)
>>> round(unfolded.score(estimates[-1], truth)["ber"], 2)
0.04

The names in `__all__` are the public interface. Everything else may change between releases.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unfolded.channels.fading import Hop
    from unfolded.dsp.random import Random
    from unfolded.errors import InputError, NumericalError, SettingsWarning
    from unfolded.evaluation.metrics import score
    from unfolded.evaluation.results import Result
    from unfolded.evaluation.results_csv import read_results
    from unfolded.interop.pusch import sionna_receiver
    from unfolded.interop.receive import receive
    from unfolded.interop.sionna_block import sionna_estimator
    from unfolded.links import make_link
    from unfolded.links.base import Link
    from unfolded.links.blocks import Observation, Truth
    from unfolded.links.design import learnable
    from unfolded.links.operator import Operator
    from unfolded.receivers.making import chain, make_receiver
    from unfolded.reporting.curves import plot
    from unfolded.runs.channels import read_channels
    from unfolded.runs.evaluation import cost, evaluate
    from unfolded.runs.training import train
    from unfolded.training.data import LinkDataModule
    from unfolded.training.module import ReceiverModule
    from unfolded.unfolding.detector import Detector
    from unfolded.unfolding.receiver import Estimator, Receiver
    from unfolded.unfolding.states import ChannelEstimate, Csi, Estimate, State, SymbolEstimate
    from unfolded.unfolding.values import Layer, Value
    from unfolded.unfolding.weights import save_weights

__version__ = "1.2.0"

__all__ = [
    "ChannelEstimate",
    "Csi",
    "Detector",
    "Estimate",
    "Estimator",
    "Hop",
    "InputError",
    "Layer",
    "Link",
    "LinkDataModule",
    "NumericalError",
    "Observation",
    "Operator",
    "Random",
    "Receiver",
    "ReceiverModule",
    "Result",
    "SettingsWarning",
    "State",
    "SymbolEstimate",
    "Truth",
    "Value",
    "chain",
    "cost",
    "evaluate",
    "learnable",
    "make_link",
    "make_receiver",
    "plot",
    "read_channels",
    "read_results",
    "receive",
    "save_weights",
    "score",
    "sionna_estimator",
    "sionna_receiver",
    "train",
]

# Names load on first use, so that `unfolded --help` does not wait for torch, nor the rest for
# Lightning.
_MODULES = (
    "errors",
    "links",
    "links.base",
    "links.blocks",
    "links.design",
    "unfolding.values",
    "unfolding.states",
    "unfolding.receiver",
    "unfolding.detector",
    "unfolding.weights",
    "receivers.making",
    "evaluation.metrics",
    "evaluation.results",
    "evaluation.results_csv",
    "reporting.curves",
    "runs.channels",
    "interop.receive",
    "interop.sionna_block",
    "interop.pusch",
    "runs.evaluation",
    "runs.training",
    "training.data",
    "training.module",
)


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        if found := getattr(importlib.import_module(f"unfolded.{module}"), name, None):
            return found
    raise AttributeError(f"module 'unfolded' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
