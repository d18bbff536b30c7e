"""Batched Hermitian solves: conjugate gradients for large systems, Cholesky for small ones."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded.dsp.tensors import TINY, identity, rows_where

# Called as product(vector, *operands). Every operand has one row for each block.
Product = Callable[..., Tensor]

_TOLERANCE = {torch.complex64: 1e-4, torch.complex128: 1e-8}
# A gradient's sampling noise is far above this.
_GRADIENT_TOLERANCE = {torch.complex64: 5e-3, torch.complex128: 1e-8}
_MAX_STEPS = {torch.complex64: 120, torch.complex128: 2000}
_SHARE_OF_NOISE = 2e-3
_STEPS_BETWEEN_CHECKS = 2
_MOST_REFINEMENTS, _ROUNDING = 40, {torch.complex64: 1e-12, torch.complex128: 1e-24}


def conjugate_gradients(
    product: Product,
    operands: Sequence[Tensor],
    target: Tensor,
    diagonal: Tensor,
    guess: Tensor | None = None,
    noise: Tensor | None = None,
) -> Tensor:
    """Solve product(x) = target (blocks, N), preconditioned by the matrix's `diagonal`.

    Each block stops at its own convergence. Given the `noise` (blocks, 1) of an LMMSE problem,
    the solve works harder at high SNR, as far as the precision allows.
    Gradients come from one more solve rather than from the steps, which would divide zero by
    zero once converged.
    """
    fixed = [operand.detach() for operand in operands]
    scaling = _as_real(torch.complex(*[diagonal.detach().reciprocal()] * 2))
    with torch.no_grad():
        solution = _iterate(product, fixed, target, scaling, _TOLERANCE, guess, noise)
    if torch.is_grad_enabled() and any(part.requires_grad for part in (target, *operands)):
        residual = target - product(solution, *operands)
        return solution + _ImplicitSolve.apply(residual, product, fixed, scaling)
    return solution


class _ImplicitSolve(torch.autograd.Function):
    """Zero in value. Its gradient is that of A⁻¹·residual."""

    @staticmethod
    def forward(context: Any, residual: Tensor, *system: Any) -> Tensor:
        context.system = system
        return torch.zeros_like(residual)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        product, operands, inverse = context.system
        gradient = gradients[0].resolve_conj()
        # Gradients can be small enough for their squares to underflow.
        scale = gradient.abs().amax(-1, keepdim=True).clamp_min(1e-30)
        solved = _iterate(
            product, operands, gradient * scale.reciprocal(), inverse, _GRADIENT_TOLERANCE
        )
        return solved * scale, None, None, None


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(1)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def _iterate(
    product: Product,
    operands: list[Tensor],
    target: Tensor,
    inverse: Tensor,
    tolerances: dict[torch.dtype, float],
    guess: Tensor | None = None,
    noise: Tensor | None = None,
) -> Tensor:
    """Works on real views (blocks, 2N), where step lengths and inner products cost least."""

    def apply(vector: Tensor) -> Tensor:
        return _as_real(product(torch.view_as_complex(vector.view(len(vector), -1, 2)), *operands))

    smallest, dtype = torch.finfo(target.dtype).tiny ** 0.5, target.dtype
    target, rounding = _as_real(target), torch.finfo(dtype).eps
    size = _dot(target, target * inverse)
    goal = size * tolerances[dtype] ** 2 + smallest
    if noise is not None and dtype == torch.complex64:
        goal = (noise * _SHARE_OF_NOISE).clamp(goal * 1e-3, goal)
    elif noise is not None:
        # The matrix's eigenvalues can be as small as the noise, and divide the residual again.
        goal = (noise.square() * _SHARE_OF_NOISE).clamp(goal * 1e-10, goal)
    current = target * inverse if guess is None else _as_real(guess).clone()
    residual = target - apply(current)
    direction = residual * inverse
    error = _dot(residual, direction)
    solution, rows = current, torch.arange(len(target), device=target.device)
    for step in range(_MAX_STEPS[dtype]):
        active = error > goal
        if step % _STEPS_BETWEEN_CHECKS == 0:
            busy = rows_where(active[:, 0])
            if len(busy) == 0 or (target.is_meta and step):
                break
            # Copying costs about one step, so wait until enough blocks have finished.
            if len(busy) < 0.7 * len(rows):
                if current is not solution:
                    solution.index_copy_(0, rows, current)
                carried = (rows, current, residual, direction, error, goal, active, inverse)
                rows, current, residual, direction, error, goal, active, inverse = (
                    part.index_select(0, busy) for part in carried
                )
                operands = [operand.index_select(0, busy) for operand in operands]
        image = apply(direction)
        curvature = _dot(direction, image)
        # Rounding can make a nearly singular matrix look indefinite. Such a block stops here.
        active &= curvature > error * rounding
        length = active * error / curvature.clamp_min_(smallest)
        current.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)
        scaled = residual * inverse
        previous, error = error, active * _dot(residual, scaled)
        direction = scaled.addcmul_(direction, error / previous.clamp_min_(smallest))
    if current is not solution:
        solution.index_copy_(0, rows, current)
    return torch.view_as_complex(solution.view(len(solution), -1, 2))


def cholesky(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """The lower factor of gram + ridge·I, for a positive semi-definite `gram` (..., C, C).

    The diagonal also grows by its own rounding error, which keeps the sum positive definite
    when the ridge is too small for the precision.
    """
    size = gram.shape[-1]
    rounding = torch.finfo(gram.dtype).eps * 4 * size**0.5
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    factor, failed = torch.linalg.cholesky_ex(gram + torch.diag_embed(diagonal * rounding + ridge))
    if not gram.is_meta and failed.any():
        # Rounding in a rank-deficient matrix scales with its trace, not with each entry.
        loading = diagonal.sum(-1, keepdim=True) * 100 * rounding * (failed > 0)[..., None]
        loaded = gram + torch.diag_embed(diagonal * rounding + loading + ridge)
        factor, _ = torch.linalg.cholesky_ex(loaded)
    return factor


def solve_ridge(gram: Tensor, target: Tensor, ridge: Tensor | float) -> Tensor:
    """(gram + ridge·I)⁻¹·target, for `target` (..., C)."""
    return torch.cholesky_solve(target[..., None], cholesky(gram, ridge))[..., 0]


def gaussian_posterior(factor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and covariance, given the Cholesky `factor` of the precision and precision·mean."""
    return torch.cholesky_solve(target[..., None], factor)[..., 0], inverse(factor)


def refine(
    product: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    target: Tensor,
    guess: Tensor | None,
    goal: float,
) -> Tensor:
    """A few steps of conjugate gradients, for a preconditioner that is nearly the inverse.

    A block stops once r^H·precondition(r) of its residual is below `goal`.
    """

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return _dot(_as_real(first), _as_real(second))

    solution = torch.zeros_like(target) if guess is None else guess
    residual = target if guess is None else target - product(guess)
    direction = precondition(residual)
    error = dot(residual, direction)
    goals = (dot(target, precondition(target)).detach() * _ROUNDING[target.dtype]).clamp_min(goal)
    for step in range(_MOST_REFINEMENTS):
        active = error > (goals if step else goal * 1e-3)
        if step and (target.is_meta or not active.any()):
            break
        image = product(direction)
        length = active * error / dot(direction, image).clamp_min(TINY)
        solution, residual = solution + direction * length, residual - image * length
        scaled, previous = precondition(residual), error
        error = active * dot(residual, scaled)
        direction = scaled + direction * (error / previous.clamp_min(TINY))
    return solution


def inverse(factor: Tensor) -> Tensor:
    """Of the matrix whose Cholesky factor this is."""
    root = torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False)
    return root.mH @ root


def fixed_point(
    update: Callable[[Tensor], Tensor], start: Tensor, goal: float, most: int
) -> Tensor:
    """Solve x = update(x) by Anderson's mixing, until a step's mean square is below `goal`.

    For an affine `update` it equals GMRES, so it converges where plain repetition would not.
    """
    current, images, steps = start, [], []
    for _ in range(most):
        images.append(update(current))
        steps.append((images[-1] - current).flatten(1))
        if start.is_meta or steps[-1].abs().square().mean(1).max() < goal:
            return images[-1]
        rows = torch.stack(steps, 1).to(torch.complex128)
        gram = rows.conj() @ rows.mT
        shares = solve_ridge(gram, torch.ones_like(gram[:, 0]), gram[:, -1, -1:].real * 1e-6 + TINY)
        shares = (shares / shares.sum(1, keepdim=True)).to(start.dtype)
        current = (shares[:, None] @ torch.stack(images, 1).flatten(2)).view(start.shape)
    return current
