"""A `Basis` holds the linear maps of a channel; a `Prior` holds the belief about it."""
