"""Decoding NR transport blocks in rounds with a detector, on Sionna's code and rate matching.

Shapes: B slots, U users, C code blocks, and the N coded bits that a user sends in a slot. LLRs are
log P(1) - log P(0).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfolded.dsp.tensors import pad_to
from unfolded.extras import sionna

_NAME = "unfolded.sionna_receiver"
_ITERATIONS = 20
# A code block leaves the decoder once its CRC passes. Each look is a chance to pass in error, so
# only a CRC of 24 bits is looked at before the last iteration.
_ITERATIONS_PER_LOOK = 4
# Belief propagation is overconfident where it fails, so its extrinsic LLRs are clipped.
_MOST_EXTRINSIC = 8.0
# The LLR of a bit whose block has passed.
_KNOWN = 40.0
# Code blocks are decoded together until they hold this many bits, which the cache still holds.
_BITS_AT_ONCE = 2**16


@dataclass(frozen=True)
class DecodedBlocks:
    """The `bits` (B, U, size) of transport blocks, and the `round` (B, U) in which each passed
    its CRC: 0 is the first decoding, and -1 is never."""

    bits: Tensor
    round: Tensor


class TransportDecoder:
    """Undoes a Sionna `TBEncoder`, and tells a detector what it has learned of the coded bits."""

    def __init__(self, encoder: Any) -> None:
        self._encoder, self._code = encoder, encoder.ldpc_encoder
        self._crc = encoder.cb_crc_encoder or encoder.tb_crc_encoder
        self._order = encoder.output_perm_inv.argsort()[: encoder.n]
        zeros = torch.zeros(1, encoder.num_tx, encoder.n, device=encoder.device)
        self._signs = 1 - 2 * encoder.scrambler(zeros)
        self._to_bits = self._belief_propagation(return_state=True)

    @cached_property
    def _to_llr(self) -> Any:
        return self._belief_propagation(hard_out=False, return_infobits=False)

    def _belief_propagation(self, **options: bool) -> Any:
        where = {"precision": self._encoder.precision, "device": self._encoder.device}
        return sionna("fec.ldpc", _NAME).LDPC5GDecoder(self._code, **options, **where)

    @torch.no_grad()
    def decode(
        self, llr: Tensor, detect: Callable[[Tensor], Tensor], rounds: int = 0
    ) -> DecodedBlocks:
        """Decode `llr` (B, U, N), and then up to `rounds` times the code blocks that still fail.

        Args:
            detect: from prior LLRs (B, U, N) to new LLRs, which are extrinsic to them.
        """
        shape = *llr.shape[:2], self._encoder.num_cbs
        bits, priors = (llr.new_zeros(*shape, size) for size in (self._code.k, self._code.n))
        passed_in = torch.full(shape, -1, device=llr.device)
        for index in range(rounds + 1):
            by_block = self._by_code_block(detect(self._as_sent(priors)) if index else llr)
            for places in (passed_in < 0).nonzero().split(_BITS_AT_ONCE // self._code.n + 1):
                at = tuple(places.T)
                bits[at], passes, messages = self._propagate(by_block[at])
                passed_in[at] = torch.where(passes, index, -1)
                if index < rounds:
                    priors[at] = self._feedback(by_block[at], bits[at], passes, messages)
            if (passed_in >= 0).all():
                break
        return self._joined(bits, passed_in)

    def _propagate(self, llr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bits of code blocks, whether each passes, and the decoder's last messages."""
        count = _ITERATIONS_PER_LOOK if self._crc.crc_length == 24 else _ITERATIONS
        bits, messages = self._to_bits(llr, num_iter=count)
        passes = _passes(self._crc, bits)
        for _ in range(_ITERATIONS // count - 1):
            if not (left := ~passes).any():
                break
            bits[left], messages[left] = self._to_bits(
                llr[left], num_iter=count, msg_v2c=messages[left]
            )
            passes[left] = _passes(self._crc, bits[left])
        return bits, passes, messages

    def _feedback(self, llr: Tensor, bits: Tensor, passes: Tensor, messages: Tensor) -> Tensor:
        """The codewords that pass, as known, and the extrinsic LLRs of the others."""
        priors = torch.empty_like(llr)
        if passes.any():
            priors[passes] = (2 * self._code(bits[passes]) - 1) * _KNOWN
        if (fails := ~passes).any():
            # Sionna's decoder returns the message or the coded bits, so a second one goes on.
            posterior = self._to_llr(llr[fails], num_iter=1, msg_v2c=messages[fails])
            seen = llr[fails].clamp(-self._to_llr.llr_max, self._to_llr.llr_max)
            priors[fails] = (posterior - seen).clamp(-_MOST_EXTRINSIC, _MOST_EXTRINSIC)
        return priors

    def _by_code_block(self, llr: Tensor) -> Tensor:
        """From (B, U, N) to (B, U, C, n). What rate matching left out of a block is 0."""
        places = self._encoder.output_perm_inv
        return pad_to(llr * self._signs, len(places))[..., places].unflatten(2, (-1, self._code.n))

    def _as_sent(self, llr: Tensor) -> Tensor:
        return llr.flatten(2)[..., self._order] * self._signs

    def _joined(self, bits: Tensor, passed_in: Tensor) -> DecodedBlocks:
        """The transport blocks of these code blocks."""
        encoder = self._encoder
        if encoder.cb_crc_encoder is not None:
            bits = bits[..., : -self._crc.crc_length]
        bits = bits.flatten(2)
        passes = _passes(encoder.tb_crc_encoder, bits) & (passed_in >= 0).all(2)
        payload = pad_to(bits[..., : min(encoder.k, encoder.tb_size)], encoder.k)
        return DecodedBlocks(payload, torch.where(passes, passed_in.amax(2), -1))


def _passes(crc: Any, bits: Tensor) -> Tensor:
    return (crc(bits[..., : -crc.crc_length]) == bits).all(-1)
