"""The verbs: Hydra in, library calls, tables out."""
