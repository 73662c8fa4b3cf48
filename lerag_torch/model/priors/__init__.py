"""The three priors, as plain functions on tensors."""
