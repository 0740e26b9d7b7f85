"""Compiled inner loops. Each is tested against a plain NumPy or SciPy counterpart."""
