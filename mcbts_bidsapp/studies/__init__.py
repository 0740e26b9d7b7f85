"""Simulation studies: phantoms, validation and protocol design."""
