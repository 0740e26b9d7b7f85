"""From a scanner's export to BIDS.

`conversion` turns the files (`export`, `stacks`) into images. `sorting` says what each becomes, by
the other modules. `series` holds the types, and `decisions` the outcome.
"""
