"""The user's own masks, lesions, labels and B1+ maps."""
