"""The estimators and detectors, as `nn.Module`s."""

from unfolded.receivers.adaptive import Adaptive
from unfolded.receivers.base import Receiver
from unfolded.receivers.baselines import Cnn, LinearInterpolation, Lmmse
from unfolded.receivers.hybrid import Hybrid, HybridRefined, TrainingLeastSquares
from unfolded.receivers.oracles import Genie, PerfectCsi
from unfolded.receivers.soft import Soft
from unfolded.receivers.subblock import BemLeastSquares, DecisionFeedback, SubblockLeastSquares
from unfolded.receivers.td_mmse import PilotData, TdMmse
from unfolded.receivers.tikhonov import LeastSquares, Tikhonov
from unfolded.receivers.vi import VariationalInference
from unfolded.receivers.weighted_average import (
    MultiplexedPilots,
    SingleSymbol,
    StCancellation,
    TimeAverage,
    WeightedAverage,
)
from unfolded.settings import find_class

_BUILT_IN: tuple[type[Receiver], ...] = (
    *(LeastSquares, Tikhonov, VariationalInference),
    *(SubblockLeastSquares, DecisionFeedback, BemLeastSquares),
    *(TdMmse, PilotData),
    *(SingleSymbol, TimeAverage, MultiplexedPilots, WeightedAverage, StCancellation),
    *(TrainingLeastSquares, Hybrid, HybridRefined),
    *(LinearInterpolation, Lmmse, Cnn),
    *(Soft, Adaptive, PerfectCsi, Genie),
)
RECEIVERS = {receiver.name: receiver for receiver in _BUILT_IN}


def receiver_class(name: str | type[Receiver]) -> type[Receiver]:
    return find_class("receiver", name, RECEIVERS, Receiver)
