"""Our own studies, whose tables the manual shows."""
