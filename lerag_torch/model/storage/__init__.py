"""Weights on disk, and those of earlier releases."""
