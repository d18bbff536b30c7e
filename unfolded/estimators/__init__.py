"""Channel estimators: each gives a channel and no symbols. One file for each method."""

from unfolded.estimators.amp import Amp
from unfolded.estimators.cnn import Cnn
from unfolded.estimators.fista import Fista
from unfolded.estimators.ista import Ista
from unfolded.estimators.lmmse import Lmmse
from unfolded.estimators.ls_linear import LinearInterpolation
from unfolded.estimators.omp import Omp
from unfolded.estimators.sbl import Sbl
from unfolded.estimators.true_channel import TrueChannel
from unfolded.estimators.vamp import Vamp
from unfolded.unfolding.receiver import Estimator

ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind
    for kind in (TrueChannel, LinearInterpolation, Lmmse, Cnn, Ista, Fista, Amp, Vamp, Sbl, Omp)
}
