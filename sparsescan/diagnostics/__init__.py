"""Summaries, checks, plots and reports, made from a result's tree and its scan."""
