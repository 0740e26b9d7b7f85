"""A subject's report."""
