"""What is estimated from a scan before any model sees it."""
