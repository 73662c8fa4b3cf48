"""The maths of JPEG: coefficients, DCT, bins, sampling and colour."""
