"""The JPEG format: markers, coefficients, DCT, bins, sampling and colour."""
