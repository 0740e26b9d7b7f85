"""Files: finding and checking BIDS input, naming and writing derivatives."""
