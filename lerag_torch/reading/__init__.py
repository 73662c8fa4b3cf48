"""From any source to a `Picture`. JPEG files are left to `jpeg/`."""
