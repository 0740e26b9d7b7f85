"""The reports of the simulation studies."""
