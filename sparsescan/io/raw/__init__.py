"""Raw MRI, one readout at a time."""
