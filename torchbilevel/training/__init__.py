"""Training the learned prior, on generated scenes or on a user's own slices."""
