"""The signal models. Arrays in and out; nothing here knows of files."""
