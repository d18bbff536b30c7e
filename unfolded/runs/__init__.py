"""Training, evaluation and comparison as a user calls them: folders, continuing, tracking."""
