"""Saves time-varying TDL-C channels from Sionna in the layout that `link.channel_file` reads."""

import argparse

import numpy as np
import scipy.constants
from sionna.phy import config
from sionna.phy.channel import cir_to_time_channel
from sionna.phy.channel.tr38901 import TDL

# multi_relay's sample rate, and its block of 128 samples with a prefix of 8.
SAMPLE_RATE_HZ, SAMPLES, CARRIER_HZ, DOPPLER_HZ = 5e5, 136, 2e9, 390.0
CHUNK = 100

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("output", help="a .npy file")
parser.add_argument("--realisations", type=int, default=4000)
arguments = parser.parse_args()

config.seed = 1
speed = DOPPLER_HZ / CARRIER_HZ * scipy.constants.c
model = TDL("C", 1e-6, CARRIER_HZ, min_speed=speed, max_speed=speed)
chunks = []
for _ in range(0, arguments.realisations, CHUNK):
    gains, delays = model(CHUNK, SAMPLES, SAMPLE_RATE_HZ)
    taps = cir_to_time_channel(SAMPLE_RATE_HZ, gains, delays, l_min=0, l_max=2)
    chunks.append(taps[:, 0, 0, 0, 0].mT.numpy())  # (realisations, taps, time)
np.save(arguments.output, np.concatenate(chunks)[: arguments.realisations])
