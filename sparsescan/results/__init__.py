"""A result's tree, and its files."""
