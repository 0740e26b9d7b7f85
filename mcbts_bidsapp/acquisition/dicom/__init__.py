"""From a scanner's export to a BIDS dataset. `sorting` gives the order of the steps."""
