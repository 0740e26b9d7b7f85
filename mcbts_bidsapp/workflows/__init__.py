"""The participant and group levels: the only code that knows the order of the steps."""
