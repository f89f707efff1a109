"""For each family of models: how its run starts, and which kernel it gets."""
