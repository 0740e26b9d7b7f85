"""The MC BTS scan, from its images to its maps."""
