"""Training with Lightning, and the weights files that it writes."""
