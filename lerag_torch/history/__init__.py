"""Working out what an image has been through."""
