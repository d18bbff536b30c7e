"""Plots, tables, progress bars and Weights & Biases."""
