"""K-best detection, after Guo and Nilsson, IEEE J. Sel. Areas Commun. 24(3), 2006."""

import math
from dataclasses import replace
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from unfolded.detectors.search import Search
from unfolded.dsp.solvers import cholesky
from unfolded.links.operator import Operator
from unfolded.unfolding.method import ReceiverOptions
from unfolded.unfolding.states import Csi, SymbolEstimate
from unfolded.unfolding.values import Layer


class KBestOptions(ReceiverOptions):
    """`k` is the number of candidates that survive each level of the tree. `llr_limit` is the
    largest magnitude of an LLR, which a bit gets if all the survivors agree on it.
    """

    k: Annotated[int, Field(ge=1, le=4096)] = 64
    llr_limit: Annotated[float, Field(gt=0, le=1e6)] = 20.0


class KBest(Search):
    """Searches a tree of the symbols that share a tone, and keeps the K best at each level."""

    name = "k_best"
    Options = KBestOptions
    options: KBestOptions

    def candidates(self, users: int, points: int) -> int:
        return min(self.options.k, points ** (users - 1)) * points

    def tried(self, users: int, points: int) -> int:
        return self.candidates(users, points) * users

    def start(self, operator: Operator[Any], csi: Csi, layer: Layer) -> SymbolEstimate:
        found, limit = super().start(operator, csi, layer), self.options.llr_limit
        assert found.llr is not None
        return replace(found, llr=found.llr.clamp(-limit, limit))

    def least_costs(self, gram: Tensor, matched: Tensor, points: Tensor) -> Tensor:
        """With G = Rᵀ·R, the cost is |z - R·x|². The weakest symbol is tried first."""
        count, users = len(gram), matched.shape[1] // 2
        order = gram.diagonal(0, 1, 2)[:, ::2].argsort(1, descending=True)
        rows = torch.stack([2 * order, 2 * order + 1], 2).flatten(1)
        gram = gram.take_along_dim(rows[:, :, None], 1).take_along_dim(rows[:, None], 2)
        lower = cholesky(gram, 1e-6)
        residual = torch.linalg.solve_triangular(
            lower, matched.gather(1, rows)[..., None], upper=False
        ).mT
        costs, paths = gram.new_zeros(count, 1), order.new_zeros(count, 1, 0)
        for level in reversed(range(users)):
            own = slice(2 * level, 2 * level + 2)
            images = points @ lower[:, own, : own.stop]  # R·x of each point, (n, M, rows)
            near, far = residual[..., own], images[..., own]
            costs = (costs + near.square().sum(2))[..., None] + far.square().sum(2)[:, None]
            costs = costs.baddbmm_(near, far.mT, alpha=-2).flatten(1)
            costs, kept = costs.topk(min(self.options.k, costs.shape[1]), 1, False, sorted=False)
            parent, point = (kept // len(points))[..., None], (kept % len(points))[..., None]
            paths = torch.cat([point, paths.take_along_dim(parent, 1)], 2)
            residual = residual[..., : own.start].take_along_dim(parent, 1)
            residual = residual - images[..., : own.start].take_along_dim(point, 1)
        paths = paths.mT.take_along_dim(order.argsort(1)[..., None], 1)
        least = gram.new_full((count, users, len(points)), math.inf)
        return least.scatter_reduce(2, paths, costs[:, None].expand_as(paths), "amin")
