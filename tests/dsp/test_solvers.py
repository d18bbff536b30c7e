import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close, dft, normal
from unfolded.dsp import banded
from unfolded.dsp.solvers import cholesky
from unfolded.dsp.tikhonov import Penalty, decompose


def dense(taps):
    size = taps.shape[-1]
    return sum(
        np.diag(row) @ np.roll(np.eye(size), delay, 0) for delay, row in enumerate(taps.numpy())
    )


def solve(taps, ridge, target):
    return banded.solve_tones(banded.hermitian_band(banded.upper_band(taps)), ridge, target)


@given(st.integers(1, 8), st.integers(8, 24))
def test_banded_solve_equals_the_dense_one(count, size):
    taps, target = normal(6, count, size), normal(6, size, seed=1)
    # Ridges far apart make the blocks converge, and drop out, at different steps.
    ridge = torch.logspace(-2, 3, 6, dtype=torch.float64)[:, None].expand(6, size)
    found = solve(taps, ridge, target)
    for block in range(6):
        matrix = dense(taps[block]) @ dft(size).conj().T
        gram = matrix.conj().T @ matrix
        close(found[block], np.linalg.solve(gram + np.diag(ridge[block]), target[block]), 1e-5)
        close(banded.tone_gains(banded.upper_band(taps))[block], np.diag(gram).real)


def test_gradients_of_the_solve_match_finite_differences():
    inputs = [normal(1, 2, 6), torch.full((1, 6), 0.5, dtype=torch.float64), normal(1, 6, seed=1)]
    assert torch.autograd.gradcheck(solve, [part.requires_grad_() for part in inputs], eps=1e-4)


def test_zero_input_gives_zero_and_finite_gradients():
    taps = torch.zeros(1, 2, 8, dtype=torch.complex64, requires_grad=True)
    found = solve(taps, torch.ones(1, 8), torch.zeros(1, 8, dtype=torch.complex64))
    found.real.sum().backward()
    assert not found.any() and taps.grad.isfinite().all()


def test_cholesky_survives_a_singular_matrix_in_single_precision():
    column = normal(4, 40, 1).to(torch.complex64) * 1e4
    factor = cholesky(column @ column.mH, 1e-9)
    close(factor @ factor.mH, column @ column.mH, 0.05)


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
@pytest.mark.parametrize("penalty_rows", [None, 3, 12])
def test_tikhonov_equals_the_normal_equations(shape, penalty_rows):
    matrix, target = normal(1, *shape), normal(1, shape[0], seed=1)
    strength = torch.tensor([[0.7]], dtype=torch.float64)
    if penalty_rows is None:
        weights, found = np.eye(shape[1]), decompose(matrix, target).solve(strength)
    else:
        weights = normal(max(penalty_rows, shape[1] - 3), shape[1], seed=2).numpy()
        penalty = Penalty(weights)
        found = penalty.restore(
            matrix, target, decompose(*penalty.reduce(matrix, target)).solve(strength)
        )
    a = matrix[0].numpy()
    normal_matrix = a.conj().T @ a + 0.49 * weights.conj().T @ weights
    close(found[0], np.linalg.solve(normal_matrix, a.conj().T @ target[0].numpy()))
