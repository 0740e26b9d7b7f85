"""The qMT fit's compiled inner loops. Each is tested against plain NumPy or SciPy."""
