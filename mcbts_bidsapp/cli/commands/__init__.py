"""The commands of `mcbts-tools`, a file each: its options and what it runs."""
