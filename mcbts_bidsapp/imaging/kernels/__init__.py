"""Compiled inner loops over neighbouring voxels."""
