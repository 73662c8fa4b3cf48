"""Adapters for other people's pipelines."""
