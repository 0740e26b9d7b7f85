"""A knee's regions, from the user's labels."""
