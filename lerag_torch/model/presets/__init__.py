"""The parts that each preset plugs into the loop."""

PRESETS = ("balanced", "best", "fast", "paper")
