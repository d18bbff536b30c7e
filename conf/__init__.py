"""Hydra configuration, installed as `unfolded.conf`."""
