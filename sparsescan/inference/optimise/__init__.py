"""Modes, and the curvature at them."""
