"""A receiver of your own, for every link: unfolded train receiver=own_receiver.Turbo"""

from typing import Any

from torch import Tensor

from unfolded import Layer, Link, Operator, Receiver, State, Value


class Turbo(Receiver):
    """Alternates an LMMSE channel estimate with interference cancellation."""

    default_iterations = 3

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Each value is its first argument until training gives every layer its own.
        self.noise = Value(1.0)
        self.softness = Value(0.0, start=2.0, layers="steps")

    def start(self, operator: Operator[Link], layer: Layer) -> State:
        return self.update(operator, *operator.no_symbols(), layer)

    def step(self, operator: Operator[Link], state: State, layer: Layer) -> State:
        variance = state.variance * self.softness(layer)
        mean, doubt = operator.link.constellation.posterior(state.symbols, variance)
        return self.update(operator, mean, doubt, layer)

    def update(self, operator: Operator[Link], mean: Tensor, doubt: Tensor, layer: Layer) -> State:
        coefficients, _ = operator.estimate_channel(mean, doubt, self.noise(layer))
        response = operator.prior.response(coefficients)
        symbols, variance = operator.detect(response, mean, doubt)
        return State(operator.channels(coefficients), symbols, variance)
