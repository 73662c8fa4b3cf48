"""Writing restored images."""
