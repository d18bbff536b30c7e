"""An unfolded detector for every link: projected gradient descent with learned steps."""

from typing import Any

from torch import Tensor

from unfolded import Csi, Detector, Layer, SymbolEstimate, Value


class Descent(Detector):
    """From the linear estimate, it takes soft decisions and steps down the squared error."""

    default_iterations = 5

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.step_size, self.softness = Value(1.0, layers="steps"), Value(1.0, layers="steps")
        self.shrinkage = Value(0.7, layers="steps")

    def start(self, operator: Any, csi: Csi, layer: Layer) -> SymbolEstimate:
        symbols, variance = operator.detect(csi.response, *operator.no_symbols(), csi.noise)
        return SymbolEstimate(symbols=symbols, variance=variance)

    def step(self, operator: Any, csi: Csi, state: Any, layer: Layer) -> SymbolEstimate:
        softened: Tensor = state.variance * self.softness(layer)
        mean, _ = operator.link.constellation.posterior(state.symbols, softened)
        residual = operator.received - operator.apply(csi.response, mean)
        gradient = operator.adjoint(csi.response, residual / csi.noise)
        curvature = operator.collect_power(csi.response.abs().square().sum(2) / csi.noise[:, None])
        symbols = mean + self.step_size(layer) * gradient / curvature
        return SymbolEstimate(symbols=symbols, variance=state.variance * self.shrinkage(layer))
