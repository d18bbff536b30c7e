"""`receive` with a decoder, as the receiver of Sionna's 5G NR uplink."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, Literal

import torch
from torch import Tensor

from unfolded.errors import InputError, unknown
from unfolded.extras import sionna
from unfolded.interop.grids import checked_grid
from unfolded.interop.receive import GridRun, Weights, load_receiver, runs
from unfolded.interop.sionna_block import as_arrays, check_pattern
from unfolded.interop.transport import DecodedBlocks, TransportDecoder
from unfolded.receivers.slot_checks import warn_of

_NAME = "unfolded.sionna_receiver"
_MODULATIONS = {2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}
# An iteration ends with detection, so the decoder's LLRs reach the channel only in the second.
_ITERATIONS_PER_ROUND = 2


def sionna_receiver(
    transmitter: Any,
    decoder_rounds: int = 0,
    *,
    return_tb_crc_status: bool = False,
    input_domain: Literal["freq", "time"] = "freq",
    l_min: int | None = None,
    weights: Weights = "pretrained",
    antenna_rows: int | None = None,
) -> Any:
    """Make a 5G uplink receiver that takes the place of Sionna's `PUSCHReceiver`.

    It estimates the channel and detects as `receive` does, and decodes with up to 20 iterations of
    Sionna's belief propagation. It needs the `sionna` extra. No gradient passes through it.

    Args:
        transmitter: The `PUSCHTransmitter` of all the users, whom one receiver hears.
        decoder_rounds: The largest number of times that the decoder's LLRs are fed back into
            detection and channel estimation. A code block that has passed its CRC is kept, and its
            bits count as known.
        return_tb_crc_status: Whether a call returns `bits, passed`, where `passed` (batch, users)
            tells which transport blocks passed their CRC.
        input_domain: "freq" if `y` is a resource grid, or "time" if it holds samples.
        l_min: With samples, the lag of the channel's first tap in samples, which is 0 or negative.
        weights: A weights file, "pretrained" for the shipped one, or None for no weights.
        antenna_rows: The number of rows of the antenna panel. By default the panel is taken as
            nearly square.

    Returns:
        A Sionna block, which is called as `bits = receiver(y, no)`. The resource grid `y` has the
            shape (batch, 1, antennas, symbols, subcarriers), `no` is the noise variance, and `bits`
            has the shape (batch, users, transport block size). After a call, `receiver.is_reliable`
            (batch, 1) tells whether the channel estimate passed its checks, and
            `receiver.passed_in_round` (batch, users) gives the round in which each transport block
            passed its CRC, where 0 is the first decoding and -1 is never.
    """
    if not isinstance(transmitter, sionna("nr", _NAME).PUSCHTransmitter):
        raise InputError(f"{_NAME} takes a PUSCHTransmitter, not a {type(transmitter).__name__}")
    if not isinstance(decoder_rounds, Integral) or decoder_rounds < 0:
        raise InputError(f"decoder_rounds={decoder_rounds!r} must be a whole number, 0 or more")
    grid, modulation = (
        transmitter.resource_grid,
        _MODULATIONS[int(transmitter._num_bits_per_symbol)],
    )
    demodulate = _demodulator(grid, input_domain, l_min)
    check_pattern(grid, modulation)
    load_receiver(weights)  # a bad file is an error now
    decoder = TransportDecoder(transmitter._tb_encoder)

    class AdaptivePuschReceiver(sionna("block", _NAME).Block):  # type: ignore[misc]
        resource_grid = property(lambda _: grid)

        @torch.compiler.disable
        def call(self, y: Tensor, no: Any) -> Any:
            if not isinstance(y, Tensor) or not y.is_complex():
                raise InputError("y must be a complex tensor")
            received, pilots, tones, noise = as_arrays(grid, demodulate(y), no)
            if y.shape[1] != 1:
                raise InputError(
                    f"y has {y.shape[1]} receivers, but all users are decoded at one: pass "
                    "y[:, :1], or join the antennas with y.flatten(1, 2)[:, None]"
                )
            checked = checked_grid(received, pilots, modulation, tones, noise)
            # All slots have one pattern, so the runs come in the order of the batch.
            found = [
                _decoded(run, grid, decoder, decoder_rounds)
                for run in runs(checked, weights, antenna_rows)
            ]
            warn_of(fault := torch.cat([fault for _, fault in found]))
            self.is_reliable = (fault == 0)[:, None]
            self.passed_in_round = torch.cat([blocks.round for blocks, _ in found])
            bits = torch.cat([blocks.bits for blocks, _ in found])
            return (bits, self.passed_in_round >= 0) if return_tb_crc_status else bits

    return AdaptivePuschReceiver(precision=grid.precision, device=grid.device)


def _decoded(
    run: GridRun, grid: Any, decoder: TransportDecoder, rounds: int
) -> tuple[DecodedBlocks, Tensor]:
    """The transport blocks of a run's slots, and each slot's fault when it was last decoded."""
    first = run.result()
    llr, faults = first["llr"], [first["fault"]]
    has_data = ~grid.pilot_pattern.mask[0, 0].bool()

    def detect(priors: Tensor) -> Tensor:
        run.iterate(on_grid(priors, has_data, llr.shape), _ITERATIONS_PER_ROUND)
        found = run.result()
        faults.append(found["fault"])
        return as_codewords(found["llr"], has_data, grid.num_tx)

    blocks = decoder.decode(as_codewords(llr, has_data, grid.num_tx), detect, rounds)
    last = torch.where(blocks.round < 0, len(faults) - 1, blocks.round).amax(1)
    return blocks, torch.stack(faults).gather(0, last[None])[0]


def as_codewords(llr: Tensor, has_data: Tensor, users: int) -> Tensor:
    """From (slots, streams, symbols, tones, bits) to each user's coded bits (slots, users, N).

    A user's layers take its symbols in turn, and fill the places with data symbol by symbol.
    """
    return llr[:, :, has_data].unflatten(1, (users, -1)).transpose(2, 3).flatten(2)


def on_grid(llr: Tensor, has_data: Tensor, shape: torch.Size) -> Tensor:
    """The inverse of `as_codewords`, with 0 where there are no data."""
    placed, layers = llr.new_zeros(shape), shape[1] // llr.shape[1]
    placed[:, :, has_data] = llr.unflatten(2, (-1, layers, shape[4])).transpose(2, 3).flatten(1, 2)
    return placed


def _demodulator(grid: Any, domain: str, l_min: int | None) -> Callable[[Tensor], Tensor]:
    """From the receiver's input to the resource grid."""
    if domain == "freq":
        return lambda y: y
    if domain != "time":
        raise unknown("input_domain", domain, ("freq", "time"))
    if not isinstance(l_min, Integral) or l_min > 0:
        raise InputError(
            f"input_domain='time' needs l_min, the lag of the channel's first tap: a whole number, "
            f"0 or less, not {l_min!r}"
        )
    where = {"precision": grid.precision, "device": grid.device}
    block = sionna("ofdm", _NAME).OFDMDemodulator(
        grid.fft_size, l_min, grid.cyclic_prefix_length, **where
    )

    def demodulate(y: Tensor) -> Tensor:
        if y.dim() != 4 or y.shape[3] < grid.num_time_samples:
            raise InputError(
                f"y is {tuple(y.shape)}, not (batch, 1, antennas, {grid.num_time_samples} or more "
                "samples), as input_domain='time' needs"
            )
        return block(y[..., : grid.num_time_samples])

    return demodulate
