"""Whole receivers, which estimate the channel and detect at once."""

from unfolded.receivers.adaptive import Adaptive
from unfolded.receivers.baselines import CnnReceiver, LinearInterpolationReceiver, LmmseReceiver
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
from unfolded.unfolding.receiver import Receiver

_BUILT_IN: tuple[type[Receiver], ...] = (
    *(LeastSquares, Tikhonov, VariationalInference),
    *(SubblockLeastSquares, DecisionFeedback, BemLeastSquares),
    *(TdMmse, PilotData),
    *(SingleSymbol, TimeAverage, MultiplexedPilots, WeightedAverage, StCancellation),
    *(TrainingLeastSquares, Hybrid, HybridRefined),
    *(LinearInterpolationReceiver, LmmseReceiver, CnnReceiver),
    *(Soft, Adaptive, PerfectCsi, Genie),
)
RECEIVERS = {receiver.name: receiver for receiver in _BUILT_IN}
