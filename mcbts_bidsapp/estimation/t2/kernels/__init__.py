"""The T2 spectrum's compiled inner loops. Each is tested against plain NumPy or SciPy."""
