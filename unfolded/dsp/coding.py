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
# Sionna's decoder clips its LLRs at the first. Sums need more room, to have a term taken out again.
_LARGEST_LLR, _LARGEST_SUM = 20.0, 200.0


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
        messages = torch.cat([self._decode_words(part)[0] for part in parts])
        return messages.unflatten(0, words.shape[:2]).to(llr.device)

    def extrinsic(self, llr: Tensor, skip: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """What the code adds to each of `llr`, and which bits are in words whose parity holds.

        Those words are the ones that `decode` gives, and their LLRs have the signs of their bits.
        All tensors are (blocks, S, bits a symbol). Words that `skip` marks get LLRs of 0, as do
        the symbols outside every word.
        """
        places = constant(self._places, llr)
        words = llr.detach()[:, places].reshape(-1, self.length).float().cpu()
        found, holds = torch.zeros_like(words), torch.zeros_like(words, dtype=torch.bool)
        rows = torch.arange(len(words))
        if skip is not None:
            rows = rows[~skip[:, places[:, 0], 0].flatten().cpu()]
        for part in rows.split(max(1, _BITS_AT_ONCE // self.length)) if len(rows) else ():
            found[part], holds[part] = self._extrinsic_words(words[part])

        def on_symbols(values: Tensor) -> Tensor:
            values = values.reshape(len(llr), -1, self._width).to(llr.device)
            return values.new_zeros(llr.shape).index_copy(1, places.flatten(), values)

        return on_symbols(found).to(llr.dtype), on_symbols(holds)

    def _extrinsic_words(self, words: Tensor) -> tuple[Tensor, Tensor]:
        encoder, _, to_code_bits = self._blocks
        messages, state = self._decode_words(words, keeps_state=True)
        words = words.clamp(-_LARGEST_LLR, _LARGEST_LLR)
        posterior = to_code_bits(words, num_iter=1, msg_v2c=state)[0]
        # The decisions satisfy every check if they are the codeword of the decoded message.
        holds = (posterior * (2 * encoder(messages.float()) - 1) > 0).all(1, keepdim=True)
        return torch.where(holds, posterior, posterior - words), holds

    def _decode_words(self, words: Tensor, keeps_state: bool = False) -> tuple[Tensor, Any]:
        """The messages and, if asked, the decoder's state for each word as it left."""
        messages = torch.empty(len(words), self.message_bits, dtype=torch.bool)
        rows, state, last = torch.arange(len(words)), None, None
        for iterations in _STAGES:
            llr, state = self._blocks[1](words[rows], num_iter=iterations, msg_v2c=state)
            if keeps_state:
                last = state if last is None else last.index_copy(0, rows, state)
            messages[rows], is_open = llr > 0, llr.abs().amin(1) < _SETTLED
            rows, state = rows[is_open], state[is_open]
            if len(rows) == 0:
                break
        return messages, last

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
    def _blocks(self) -> tuple[Any, Any, Any]:
        """The encoder, a decoder to message bits, and one to code bits."""
        ldpc, where = sionna("fec.ldpc", self._key), {"precision": "single", "device": "cpu"}
        try:
            with torch.inference_mode(False):
                encoder = ldpc.LDPC5GEncoder(self.message_bits, self.length, self._width, **where)
                soft = {"hard_out": False, "return_state": True, **where}
                return (
                    encoder,
                    ldpc.LDPC5GDecoder(encoder, llr_max=_LARGEST_LLR, **soft),
                    ldpc.LDPC5GDecoder(
                        encoder, llr_max=_LARGEST_SUM, return_infobits=False, **soft
                    ),
                )
        except ValueError as error:
            raise InputError(f"{self._key}: {error}") from None
