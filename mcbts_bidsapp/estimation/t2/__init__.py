"""T2 and the T2 spectrum of a multi-echo spin echo."""
