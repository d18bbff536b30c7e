"""Channel estimators: each gives a channel and no symbols. One file for each method."""

from unfolded.estimators.cnn import Cnn
from unfolded.estimators.lmmse import Lmmse
from unfolded.estimators.ls_linear import LinearInterpolation
from unfolded.estimators.true_channel import TrueChannel
from unfolded.unfolding.receiver import Estimator

ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (TrueChannel, LinearInterpolation, Lmmse, Cnn)
}
