import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close, normal
from unfolded import InputError, Random
from unfolded.dsp import alamouti, ofdm
from unfolded.dsp.sequences import chirp
from unfolded.dsp.tensors import power

taps_and_size = given(st.integers(1, 20), st.integers(20, 40))


@taps_and_size
def test_convolution_is_the_sum_over_taps(count, size):
    taps, sent = normal(count, size), normal(size, seed=1)
    linear = [sum(taps[d, n] * sent[n - d] for d in range(min(count, n + 1))) for n in range(size)]
    cyclic = [sum(taps[d, n] * sent[n - d] for d in range(count)) for n in range(size)]
    close(ofdm.convolve(taps, sent), torch.stack(linear))
    close(ofdm.convolve_cyclic(taps, sent), torch.stack(cyclic))
    close(ofdm.frequency_response(taps[:, 0], size), np.fft.fft(taps[:, 0], size))


@taps_and_size
def test_correlation_is_the_adjoint(count, size):
    taps, sent, received = normal(count, size), normal(size, seed=1), normal(size, seed=2)
    forward = torch.vdot(received, ofdm.convolve_cyclic(taps, sent))
    close(torch.vdot(ofdm.correlate_cyclic(taps, received), sent), forward)


@given(st.integers(1, 5), st.integers(1, 5), st.sampled_from([1, 24]))
def test_cascade_equals_two_hops_in_a_row(first_taps, second_taps, steps):
    first, second, sent = (
        normal(first_taps, steps),
        normal(second_taps, steps, seed=1),
        normal(24, seed=2),
    )
    in_a_row = ofdm.convolve(second, ofdm.convolve(first, sent))
    close(ofdm.convolve(ofdm.cascade(first, second), sent), in_a_row)


@given(st.integers(1, 64))
def test_chirp_has_a_flat_spectrum(period):
    close(np.abs(np.fft.fft(chirp(period), norm="ortho")), np.ones(period))


def test_alamouti_follows_table_1_and_combines_without_crosstalk():
    a, b = symbols = normal(2)
    close(
        alamouti.encode(symbols),
        np.array([[a, b], [-np.conj(b.item()), np.conj(a.item())]]) / 2**0.5,
    )
    gains = normal(2, 1, seed=1).expand(2, 2)
    received = (gains * alamouti.encode(symbols)).sum(0)
    close(alamouti.combine(gains, received), symbols * gains[:, 0].abs().square().sum() / 2)


def test_every_seed_split_step_and_rank_has_its_own_numbers():
    keys = [
        (s, split, step, rank)
        for s in (0, 1, 2**32)
        for split in ("train", "validation", "test")
        for step in (0, 1)
        for rank in (0, 1)
    ]
    assert len({Random(*key).normal(1).item() for key in keys}) == len(keys)
    close(Random(3, precision="double").normal(9), Random(3).normal(9))
    with pytest.raises(InputError, match="Did you mean 'train'"):
        Random(0, "trian")


def test_the_derivatives_of_a_power_match_finite_differences():
    values = normal(3, 4).requires_grad_()
    with torch.enable_grad():
        assert torch.autograd.gradcheck(power, values, check_batched_grad=True)
        assert torch.autograd.gradcheck(lambda x: power(x.conj()), values, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(power, values)
