"""A protocol's expected precision, and the search for a better one."""
