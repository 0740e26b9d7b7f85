"""The spin-echo scan, from its images to its maps."""
