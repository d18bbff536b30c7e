"""Signal processing that knows nothing of links or receivers."""
