"""Speed and accuracy measurements. Run them with `make bench` and `make accuracy`."""
