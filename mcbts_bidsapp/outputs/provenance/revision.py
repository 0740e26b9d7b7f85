"""Counts the changes of our code that altered results.

tests/outputs/test_revision.py fails at the next such change, and its --renew raises the count.
"""

REVISION = 7
