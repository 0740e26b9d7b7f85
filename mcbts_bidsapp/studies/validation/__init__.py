"""The paper's validation, repeated with this software, and the limits of the method."""
