"""Simulated BIDS datasets with known truth."""
