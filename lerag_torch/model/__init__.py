"""Restoring: the loop, the priors and presets that plug into it, and tiling."""
