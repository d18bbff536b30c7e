"""lalos2010's MMSE equaliser, over the two slots of a frame."""

import torch

from unfolded.dsp.ofdm import frequency_response
from unfolded.dsp.tensors import constant
from unfolded.links.blocks import Channels
from unfolded.links.single_carrier_relay import SingleCarrierRelayOperator
from unfolded.unfolding.states import State


def equalise_mmse(operator: SingleCarrierRelayOperator, channels: Channels) -> State:
    link = operator.link
    direct, relayed = (
        frequency_response(channels[name], link.block_length)[:, :, None]
        for name in ("sd", "end_to_end")
    )
    pilots = constant(link.pilot_slots, direct)[..., 0, :]
    residual = operator.received - torch.stack([direct * pilots, relayed * pilots], 3).flatten(1, 3)
    nothing, unit = operator.no_symbols()
    spread = operator.place_power(unit[:1])[:, 0]
    noise = operator.noise(spread)
    detected = operator.equalise_slots(direct, relayed, nothing, spread, residual, noise)
    return State(channels, *detected)
