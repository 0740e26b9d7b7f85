"""Finding a subject's scans with pybids, and checking them."""
