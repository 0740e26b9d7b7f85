"""The MC BTS sequence, written as Pulseq files."""
