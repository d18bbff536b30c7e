"""The loop that every method runs, what it learns, and the parts of a receiver."""
