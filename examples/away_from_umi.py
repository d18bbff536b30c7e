"""The shipped `adaptive` on channels and arrays that it was not trained for, beside `lmmse`."""

import argparse

import unfolded

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--slots", type=int, default=10)
arguments = parser.parse_args()

SETTINGS: list[dict[str, object]] = [
    {"profile": "umi", "speed_km_h": 30},
    {"profile": "umi", "speed_km_h": 120},
    {"profile": "uma", "speed_km_h": 30},
    {"profile": "uma", "speed_km_h": 120},
    {"profile": "cdl_b", "speed_km_h": 30},
    {"profile": "cdl_c", "speed_km_h": 120, "delay_spread_ns": 300},
    {"profile": "cdl_d", "speed_km_h": 30},
    {"profile": "umi", "users": 1},
    {"profile": "umi", "users": 8},
    {"profile": "umi", "antennas": 4},
    {"profile": "umi", "antennas": 32, "users": 2},
    {"profile": "clusters"},
]
RECEIVERS, LEVELS = {"lmmse": "lmmse", "adaptive": "adaptive:pretrained"}, (-5, 10)

for settings in SETTINGS:
    link = unfolded.make_link("mimo_uplink", **settings)
    rows = unfolded.evaluate(link, RECEIVERS, snr_db=LEVELS, blocks=arguments.slots)
    cells = [", ".join(f"{key}={value}" for key, value in settings.items())]
    for level in LEVELS:
        found = [row for row in rows if (row.metric, row.snr_db) == ("nmse_db", level)]
        lmmse, pilots, *_, data = sorted(found, key=lambda r: (r.label != "lmmse", r.iteration))
        cells += [f"{row.value:.1f}" for row in (lmmse, pilots, data)]
    print("|", " | ".join(cells), "|", flush=True)
