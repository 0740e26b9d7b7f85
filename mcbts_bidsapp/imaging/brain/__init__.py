"""A brain's mask, tissues and regions."""
