"""A user's own receiver with ordinary layers."""

import torch
from torch import nn

from unfolded import State
from unfolded.receivers.tikhonov import Tikhonov


class Neural(Tikhonov):
    trainable = True

    def __init__(self, **options):
        super().__init__(**options)
        self.layers = nn.Sequential(
            nn.Linear(2, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.5), nn.Linear(8, 2)
        )
        self.mixing = nn.Parameter(torch.eye(2))

    def start(self, operator, layer):
        state = super().start(operator, layer)
        parts = torch.view_as_real(state.symbols).flatten(0, 1) @ self.mixing
        parts = parts + self.layers(parts.tanh())
        symbols = torch.view_as_complex(parts).reshape(state.symbols.shape)
        return State(state.channels, symbols, state.variance)
