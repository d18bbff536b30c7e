"""The matrices that LISTA, LAMP and LVAMP learn, on a link whose own matrix is fixed."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import InputError
from unfolded.estimators.sparse import SparseEstimator, SparseOptions
from unfolded.links.base import Link
from unfolded.links.sparse_recovery import SparseRecovery
from unfolded.unfolding.sized import Sized

# An optimiser's step in a matrix, relative to that in a `Value`.
PACE = 0.3
_MOST_ENTRIES = 2**26


class MatrixOptions(SparseOptions):
    """`learned` says whether the layers learn `matrices` too or only `scalars`. With `tied`, all
    layers share the same matrices.
    """

    learned: Literal["matrices", "scalars"] = "matrices"
    tied: bool = True


class LearnsMatrices(SparseEstimator):
    """Only `sparse_recovery` has one matrix for all blocks. Elsewhere it learns scalars alone."""

    options: MatrixOptions

    def learnables_on(self, link: Link | None) -> list[str]:
        is_fixed = link is None or isinstance(link, SparseRecovery)
        learns = is_fixed and self.options.learned == "matrices"
        return [x for x in super().learnables_on(link) if learns or x not in self._matrices]

    @property
    def _matrices(self) -> dict[str, Sized]:
        return {name: part for name, part in self.learnables.items() if isinstance(part, Sized)}

    def unfold(self, learn: Iterable[str] | None = None, shared: bool = False) -> Any:
        super().unfold(self.learnables_on(None) if learn is None else learn, shared)
        if any(x.is_unfolded for x in self._matrices.values()) and not hasattr(self, "signature"):
            self.register_buffer("signature", torch.zeros(4))
        return self

    def size_for(self, link: Link) -> None:
        empty = [part for part in self._matrices.values() if part.is_unfolded and not part.is_sized]
        if empty and isinstance(link, SparseRecovery):
            layers = 1 if self.options.tied or self.is_shared else self.depth
            if max(link.matrix.shape) ** 2 * layers > _MOST_ENTRIES:
                raise InputError(
                    f"{self.name} would learn matrices of over {_MOST_ENTRIES:,} entries. "
                    "Use receiver.learned=scalars."
                )
            self.signature = _signature(link)
            super().size_for(link)

    def check(self, link: Link) -> None:
        super().check(link)
        if any(part.is_sized for part in self._matrices.values()) and not (
            isinstance(link, SparseRecovery)
            and torch.allclose(self.signature.cpu().float(), _signature(link), rtol=1e-4)
        ):
            trained = self.origin.link_settings if self.origin else {}
            keys = [f"link.{k}={x}" for k, x in trained.items() if dict(link).get(k, x) != x]
            raise InputError(
                f"{self.name} has learned matrices for another matrix A than this link's"
                + f" ({', '.join(keys)})" * bool(keys)
                + ". Train it on this link."
            )


def _signature(link: SparseRecovery) -> Tensor:
    """A few numbers that tell one matrix from another."""
    matrix = link.fixed_matrix.values
    weights = [np.sqrt(np.arange(1, size + 1)) for size in matrix.shape]
    sums = [weights[0] @ np.maximum(part, 0) @ weights[1] for part in (matrix.real, matrix.imag)]
    return torch.tensor([*matrix.shape, *(x % 1000 for x in sums)], dtype=torch.float32)


def matrix_of(link: Any) -> Tensor:
    return torch.tensor(link.fixed_matrix.values)


def regularised_inverse(link: Link) -> Tensor:
    """Aᴴ·(A·Aᴴ + c·I)⁻¹, scaled so that its product with A has a mean diagonal of 1.

    It correlates less with the other columns than Aᴴ does, so training starts from it.
    """
    matrix = matrix_of(link)
    inverse = torch.linalg.solve(matrix @ matrix.mH + 0.1 * torch.eye(len(matrix)), matrix).mH
    return (inverse * matrix.shape[1] / (inverse * matrix.T).sum().real).resolve_conj().contiguous()
