"""Scan files, result files and image export."""
