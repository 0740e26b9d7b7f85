"""A study's finished subjects, gathered from their derivatives into tables and maps."""
