"""`lerag ui`. Needs the `ui` extra."""
