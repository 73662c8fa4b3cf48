"""The records that analysis, the planner and the model hand to each other."""
