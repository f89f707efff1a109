"""The distributions that carry the models' structure."""
