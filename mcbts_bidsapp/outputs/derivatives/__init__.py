"""The names of the derivatives, writing them, and reading them back."""
