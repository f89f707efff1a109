"""Simulated scans, with their true images."""
