"""The layers that the trained loops are made of."""
