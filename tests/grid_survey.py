"""Random layouts and impairments for `receive`. `python -m tests.grid_survey` tabulates them."""

import sys

import numpy as np

import unfolded
from tests import grids
from unfolded.errors import unwarned

# Each takes a number from 0 to 1.
IMPAIRMENTS = {
    "none": lambda x: {},
    "paths up to a prefix early": lambda x: {"delay": -x * grids.PREFIX},
    "an interferer up to a user's power": lambda x: {"interferer": x},
    "users up to 0.04 spacings off": lambda x: {"offset": 0.04},
    "phase steps up to 0.04 rad": lambda x: {"jitter": 0.04 * x},
    "a wrong modulation": lambda x: {"modulation": "64qam" if x < 0.5 else "qpsk"},
    "Doppler of 0.03 to 0.08 spacings": lambda x: {"doppler": 0.03 + 0.05 * x},
    "a delay spread of 2 to 6 % of a symbol": lambda x: {"spread": 0.02 + 0.04 * x},
}


def random_layout(random, least_rows):
    streams, tones = int(random.integers(1, 5)), 12 * int(random.choice([2, 4, 8, 12, 24]))
    rows = [(2,), (2, 11), (2, 7, 11), (2, 5, 8, 11)][random.integers(least_rows - 1, 4)]
    kind = random.integers(4)
    if kind == 0:
        return grids.combs(streams, tones, rows)
    if kind == 1:
        return grids.dmrs(streams, tones, 1, (2, 10), length=2)
    return grids.dmrs(streams, tones, kind - 1, rows, data_between=random.random() < 0.5)


def case(impairment, seed, slots=2, **options):
    """The simulated slots, and what `receive` makes of them when it is told 16-QAM."""
    random = np.random.default_rng([seed, list(IMPAIRMENTS).index(impairment)])
    settings = IMPAIRMENTS[impairment](random.random())
    pilots = random_layout(random, least_rows=2 if "offset" in settings else 1)
    antennas, snr_db = int(random.choice([4, 8, 16])), random.uniform(0, 25)
    simulated = grids.simulate(pilots, snr_db, antennas, slots, seed=seed, **settings)
    with unwarned():
        return simulated, unfolded.receive(simulated.received, pilots, "16qam", **options)


if __name__ == "__main__":
    print("| Impairment | Flagged | True over stated error: median | largest, if not flagged |")
    for name in IMPAIRMENTS:
        seeds = range(int(sys.argv[1]), int(sys.argv[1]) + (200 if name == "none" else 30))
        cases = (case(name, seed) for seed in seeds)
        ratios, are_reliable = np.hstack([(s.understatement(f), f.is_reliable) for s, f in cases])
        flagged = f"{np.sum(are_reliable == 0)} of {len(ratios)}"
        worst = np.max(ratios * are_reliable)
        print(f"| {name} | {flagged} | {np.median(ratios):.2f} | {worst:.1f} |", flush=True)
