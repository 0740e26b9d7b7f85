"""The estimators and their compiled kernels. Arrays in and out."""
