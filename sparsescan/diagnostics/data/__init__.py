"""Checks of a scan that need no fit: one kind of damage a file. `checks` runs them in order."""
