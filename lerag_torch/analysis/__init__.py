"""From pixels to facts: damage, regions, grids and scales. It works on whole batches."""
