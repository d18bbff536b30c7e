"""Users that share a tone, told apart by several antennas.

Shapes: B blocks, U users, A antennas, and N tones last, so that each step is one operation on long
rows. Batched LAPACK is several times slower on thousands of matrices this small.
"""

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, dot_axis

_FEW_USERS = 4


def correlate(channel: Tensor, weighted: Tensor) -> Tensor:
    """H^H·W·H (B, U, U, N), from H and W·H, each (B, U, A, N)."""
    users, conjugate = channel.shape[1], channel.conj().resolve_conj()
    upper = [(conjugate[:, user, None] * weighted[:, user:]).sum(2) for user in range(users)]
    entries = [
        upper[row][:, column - row] if column >= row else upper[column][:, row - column].conj()
        for row in range(users)
        for column in range(users)
    ]
    return torch.stack(entries, 1).unflatten(1, (users, users))


def cancel_and_filter(
    gram: Tensor, matched: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The LMMSE filter after soft cancellation, for symbols of prior `variance` V (B, U, N).

    With G = `gram`, M = (I + G·V)⁻¹ and m = `matched`, the matched filter of the residual:

        correction = (M·m)ᵤ / (M·G)ᵤᵤ        error = Mᵤᵤ / (M·G)ᵤᵤ

    Returns:
        The correction that makes each symbol's mean an unbiased estimate, that estimate's error
        variance, and M (B, U, U, N). The symbols' posterior covariance is V·M.
    """
    product = gram * variance[:, None].to(gram.dtype)
    is_long = product.requires_grad and product.shape[1] > _FEW_USERS
    inverse = _invert(product.detach().clone() if is_long else product)
    if is_long:  # the inverse's derivative costs less than that of each step of the elimination
        fixed, change = (
            x.movedim(3, 1).contiguous() for x in (inverse, product - product.detach())
        )
        inverse = inverse - (fixed @ change @ fixed).movedim(1, 3)
    gain = dot_axis(inverse, gram.transpose(1, 2), 2).real.clamp_min(0) + TINY
    own = inverse.diagonal(dim1=1, dim2=2).real.mT.clamp(TINY, 1)
    scale = gain.reciprocal()
    return dot_axis(inverse, matched[:, None], 2) * scale, own * scale, inverse


def _invert(product: Tensor) -> Tensor:
    """(I + G·V)⁻¹ by Gauss-Jordan, in the place of the `product` G·V.

    Its pivots are real and at least 1, so none needs choosing.
    """
    matrix, diagonal = product, product.diagonal(dim1=1, dim2=2).mT
    # With more users than antennas, rounding may leave less than 1 of a large pivot.
    least = 1 + diagonal.real * (4 * torch.finfo(product.dtype).eps)
    diagonal += 1
    for step in range(matrix.shape[1]):
        column = matrix[:, :, step].clone()
        scale = torch.maximum(column[:, step].real, least[:, step]).reciprocal()
        matrix[:, :, step] = 0
        matrix[:, step, step] = 1
        row = matrix[:, step].clone() * scale[:, None].to(matrix.dtype)
        matrix.addcmul_(column[:, :, None], row[:, None], value=-1)
        matrix[:, step] = row
    return matrix
