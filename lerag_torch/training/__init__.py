"""Training the unrolled presets and the K-SVD dictionary."""
