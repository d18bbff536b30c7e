"""Metrics, intervals, Monte Carlo, and the files that hold results and signals."""
