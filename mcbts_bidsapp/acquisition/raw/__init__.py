"""Raw data of a Pulseq scan, reconstructed into complex images."""
