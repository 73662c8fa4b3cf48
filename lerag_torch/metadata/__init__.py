"""What an image file holds beside its pixels, in no one file format. Needs no torch."""
