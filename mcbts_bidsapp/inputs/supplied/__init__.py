"""The user's own masks, labels and B1+ maps."""
