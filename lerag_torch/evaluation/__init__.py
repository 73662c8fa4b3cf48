"""Measuring restorers against lossless originals."""
