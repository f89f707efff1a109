"""Linear algebra and random fields that know no scan."""
