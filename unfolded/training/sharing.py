"""One batch, shared between the processes of a training."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Share:
    """Of a batch of `blocks`, the process `rank` of `count` receives every `count`-th.

    So each has blocks of every SNR, and about as much work as the others.
    """

    blocks: int
    rank: int = 0
    count: int = 1

    @property
    def rows(self) -> slice:
        return slice(self.rank, None, self.count)

    def joined(self, own: Tensor) -> Tensor:
        """The values (..., blocks) of the whole batch, from those of this process's blocks.

        Every process then computes the whole loss. Its gradient flows to its own blocks alone,
        and is scaled so that the mean over the processes is the whole gradient.
        """
        if self.count == 1:
            return own
        placed = own.new_zeros(*own.shape[:-1], self.blocks)
        placed[..., self.rows] = own
        whole = placed.detach().clone()
        torch.distributed.all_reduce(whole)
        return whole + (placed - placed.detach()) * self.count
