"""Rigid, affine and nonlinear registration."""
