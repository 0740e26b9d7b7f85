"""Simulated raw data: a sequence folder played on a phantom, through receive coils."""
