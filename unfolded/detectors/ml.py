"""Maximum-likelihood detection, by a search over every vector of symbols."""

import torch
from torch import Tensor

from unfolded.detectors.search import Search
from unfolded.errors import InputError
from unfolded.links.base import Link

_MOST_CANDIDATES = 2**18


class MaximumLikelihood(Search):
    """Tries every combination of the symbols that share a tone, and gives exact max-log LLRs."""

    name = "ml"

    def candidates(self, users: int, points: int) -> int:
        return points**users

    def _check_work(self, link: Link, users: int, points: int) -> None:
        if points**users > _MOST_CANDIDATES:
            raise InputError(
                f"detector=ml would try {points}^{users} vectors on each tone, for {users} symbols "
                f"of {link.modulation}; the limit is {_MOST_CANDIDATES:,}. Lower "
                "link.users or link.modulation, or use k_best or ep."
            )
        super()._check_work(link, users, points)

    def least_costs(self, gram: Tensor, matched: Tensor, points: Tensor) -> Tensor:
        """With the symbols in two halves, the costs of all vectors are one matrix product."""
        users = matched.shape[1] // 2
        halves = slice(users // 2 * 2), slice(users // 2 * 2, None)
        first, second = _vectors(points, users // 2), _vectors(points, users - users // 2)
        own = [
            ((x @ gram[:, half, half] - 2 * matched[:, None, half]) * x).sum(2, keepdim=True)
            for x, half in zip((first, second), halves, strict=True)
        ]
        left = torch.cat([2 * first @ gram[:, *halves], own[0], torch.ones_like(own[0])], 2)
        right = torch.cat([second.expand(len(gram), -1, -1), torch.ones_like(own[1]), own[1]], 2)
        costs = left @ right.mT
        by_user = [
            least.unflatten(1, (len(points) ** before, len(points), -1)).amin((1, 3))
            for least, count in ((costs.amin(2), users // 2), (costs.amin(1), users - users // 2))
            for before in range(count)
        ]
        return torch.stack(by_user, 1)


def _vectors(points: Tensor, users: int) -> Tensor:
    """Every vector (M^users, 2·users) of these points, with the first user's changing slowest."""
    places = len(points) ** torch.arange(users - 1, -1, -1, device=points.device)
    count = torch.arange(len(points) ** users, device=points.device)
    return points[count[:, None] // places % len(points)].flatten(1)
