"""Alamouti coding over pairs of tones. The last axis holds codewords as consecutive pairs."""

import math

import torch
from torch import Tensor


def swap(values: Tensor) -> Tensor:
    """(a, b) becomes (b, a) in every pair."""
    return torch.stack([values[..., 1::2], values[..., 0::2]], -1).flatten(-2)


def pair_mean(values: Tensor) -> Tensor:
    """Each pair's mean, on both of its entries."""
    return (values + swap(values)) * 0.5


def _twist(values: Tensor) -> Tensor:
    """(a, b) becomes (-b*, a*). As a real-linear map, its adjoint is its negative."""
    return torch.stack([-values[..., 1::2], values[..., 0::2]], -1).flatten(-2).conj()


def encode(symbols: Tensor) -> Tensor:
    """What two antennas send, (..., 2, S), at half power each."""
    return torch.stack([symbols, _twist(symbols)], -2) * math.sqrt(0.5)


def encode_adjoint(antennas: Tensor) -> Tensor:
    return (antennas[..., 0, :] - _twist(antennas[..., 1, :])) * math.sqrt(0.5)


def combine(gains: Tensor, received: Tensor) -> Tensor:
    """The matched filter for `gains` (..., 2, S). Noise-free, it is Γ·symbols, Γ = ½Σ|gains|²."""
    return encode_adjoint(gains.conj() * received[..., None, :])
