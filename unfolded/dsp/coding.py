"""Sionna's 5G LDPC code, laid over the symbols of a block."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.dsp.tensors import constant
from unfolded.errors import InputError
from unfolded.extras import require_sionna, sionna

# Message bits in a codeword, from 3GPP TS 38.212. Only the smaller base graph has rates below 1/3.
_FEWEST_BITS, _MOST_BITS, _MOST_BITS_AT_LOW_RATE = 12, 8448, 3824
# Twenty iterations in all. A word leaves early once every message bit has a LLR this large.
_STAGES, _SETTLED = (2, 2, 4, 4, 8), 8.0
# Decoding is fastest while its messages stay in the processor's cache.
_BITS_AT_ONCE = 2**14


class Code:
    """Each stream's symbols, cut into as few equal codewords as the standard allows.

    Args:
        streams: (streams, symbols), the places of each sender's symbols in a block. The few that
            do not fill a codeword carry no message.
        tones: how many a block takes up, over all the OFDM symbols that are its own.
    """

    def __init__(
        self, rate: float, streams: np.ndarray, bits_per_symbol: int, tones: float
    ) -> None:
        self._key = f"link.code_rate={rate:g}"
        require_sionna(self._key)
        most = _MOST_BITS if rate > 0.34 else _MOST_BITS_AT_LOW_RATE
        pieces = math.ceil(streams.shape[1] * bits_per_symbol * rate / most)
        symbols = streams.shape[1] // pieces
        self._places = streams[:, : pieces * symbols].reshape(-1, symbols)
        self._width, self.length = bits_per_symbol, symbols * bits_per_symbol
        self.message_bits = max(int(self.length * rate), math.ceil(self.length / 5))
        self.peak_goodput = len(self._places) * self.message_bits / tones
        if self.message_bits < _FEWEST_BITS:
            raise InputError(
                f"{self._key} leaves {self.message_bits} message bits in a codeword of "
                f"{self.length}; the code needs {_FEWEST_BITS}"
            )

    def encode(self, bits: Tensor) -> tuple[Tensor, Tensor]:
        """Turn random `bits` (blocks, S, bits a symbol) into codewords; also give the messages."""
        places = constant(self._places, bits.new_zeros((), dtype=torch.float32))
        messages = bits[:, places].flatten(2)[..., : self.message_bits]
        words = self._blocks[0](messages.float().cpu()).to(bits)
        words = words.reshape(len(bits), -1, self._width)
        return bits.index_copy(1, places.flatten(), words), messages

    def decode(self, llr: Tensor) -> Tensor:
        """The messages (blocks, codewords, bits), from `llr` (blocks, S, bits a symbol)."""
        words = llr.detach()[:, constant(self._places, llr)].flatten(2)
        parts = words.flatten(0, 1).float().cpu().split(max(1, _BITS_AT_ONCE // self.length))
        messages = torch.cat([self._decode_words(part) for part in parts])
        return messages.unflatten(0, words.shape[:2]).to(llr.device)

    def _decode_words(self, words: Tensor) -> Tensor:
        messages = torch.empty(len(words), self.message_bits, dtype=torch.bool)
        rows, state = torch.arange(len(words)), None
        for iterations in _STAGES:
            llr, state = self._blocks[1](words[rows], num_iter=iterations, msg_v2c=state)
            messages[rows], is_open = llr > 0, llr.abs().amin(1) < _SETTLED
            rows, state = rows[is_open], state[is_open]
            if len(rows) == 0:
                break
        return messages

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Code)
            and (self.message_bits, self.length) == (other.message_bits, other.length)
            and np.array_equal(self._places, other._places)
        )

    def __hash__(self) -> int:
        return hash((self.message_bits, self.length))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_blocks"}

    @cached_property
    def _blocks(self) -> tuple[Any, Any]:
        ldpc, where = sionna("fec.ldpc", self._key), {"precision": "single", "device": "cpu"}
        try:
            with torch.inference_mode(False):
                encoder = ldpc.LDPC5GEncoder(self.message_bits, self.length, self._width, **where)
                return encoder, ldpc.LDPC5GDecoder(
                    encoder, hard_out=False, return_state=True, **where
                )
        except ValueError as error:
            raise InputError(f"{self._key}: {error}") from None
