"""The parts that each preset plugs into the loop."""

PRESETS = ("balanced", "fast", "paper")
