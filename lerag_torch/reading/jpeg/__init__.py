"""Parsing JPEG files."""
