"""The only place that joins reading, analysing, restoring and writing."""
