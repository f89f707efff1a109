"""Scans from the plain arrays in a file."""
