"""Fading processes, delay profiles, bases, and channels from files."""
