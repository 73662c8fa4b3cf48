"""From any source to a `Picture`."""
