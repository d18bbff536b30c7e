"""`ls_linear`, `lmmse` and `cnn` as whole receivers, which is what their names mean alone."""

from typing import Any

from unfolded.detectors.linear import detect_known
from unfolded.estimators import Cnn, LinearInterpolation, Lmmse
from unfolded.links.operator import Operator
from unfolded.unfolding.detector import make_csi
from unfolded.unfolding.receiver import Estimator
from unfolded.unfolding.states import State
from unfolded.unfolding.values import Layer


class _WithLinearDetector(Estimator):
    """Decides as the detector `linear` does. Only over antennas does the channel's error count."""

    part_kind = "receiver"
    gives_symbols = True

    def start(self, operator: Operator[Any], layer: Layer) -> Any:
        found = super().start(operator, layer)
        if found.channel_variance is None:
            return State(found.channels, *detect_known(operator, found.channels))
        csi = make_csi(operator, found, self)
        detected = operator.detect(csi.response, *operator.no_symbols(), csi.noise)
        return State(found.channels, *detected, channel_variance=found.channel_variance)


def _whole(kind: type[Estimator]) -> Any:
    members = {"name": kind.name, "__doc__": kind.__doc__, "__module__": __name__}
    return type(f"{kind.__name__}Receiver", (_WithLinearDetector, kind), members)


LinearInterpolationReceiver, LmmseReceiver, CnnReceiver = map(
    _whole, (LinearInterpolation, Lmmse, Cnn)
)
