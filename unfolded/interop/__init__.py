"""The estimator as a block for Sionna."""
