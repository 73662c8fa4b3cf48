"""Small tools that every part may use: files, devices, buffers, image conversions."""
