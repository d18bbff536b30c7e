"""Metrics, Monte Carlo, result files and plots."""
