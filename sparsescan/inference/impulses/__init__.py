"""Local impulse responses of a linear reconstruction."""
