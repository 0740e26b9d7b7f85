"""Names and numbers as people read them."""

import math
import re
from collections.abc import Iterable

from ..imaging.brain.regions import REMAINDERS, is_subdivision

PRIOR_COLOUR = "#b4451f"
DATA_COLOUR = "#1f6390"

_TITLES = {
    "frontal_wm": "Frontal white matter",
    "white_matter": "All white matter",
    "grey_matter": "All grey matter",
    "lesion": "Lesions",
    "lesion_rim": "Lesions' rim",
    "normal_appearing_white_matter": "Normal-appearing white matter",
    "mask": "Whole mask",
}
# A region's stored name in a sentence, but not within a file's name.
_STORED_NAME = re.compile(
    r"(?<![\w/.-])[a-z_]+_(left|right|deep|superficial|wm|matter|rim|cartilage|plateau|condyle)"
    r"(?![\w/-]|\.\w)"
)


def readable(name: str, longest: int | None = 40) -> str:
    """A region's proper name: "Thalamus, right" for thalamus_right.

    A name that is not in lower case with underscores is the user's own spelling, and stays.
    """
    whole, _, part = name.rpartition("_")
    if is_subdivision(name):
        name = f"{readable(whole, None)}, {part}"
    elif re.fullmatch(r"[a-z]{3,}|[a-z]+(_[a-z0-9]+)+", name):
        name = _TITLES.get(name, name.replace("_", " ").capitalize())
        name = re.sub(r"(?i)\b(csf|wm|gm|acl|pcl|roi)\b", lambda word: word[0].upper(), name)
    return shortened(name, longest)


def with_proper_names(text: str) -> str:
    """A message with the stored names of regions put into words."""

    def in_words(found: re.Match[str]) -> str:
        whole, _, part = readable(found[0], None).lower().partition(", ")
        return f"{part} {whole}".strip()

    return _STORED_NAME.sub(in_words, text)


def shortened(text: str, longest: int | None = 40) -> str:
    """A user's text, cut short if it would fill a plot."""
    return text if longest is None or len(text) <= longest else text[: longest - 1] + "…"


def in_order(regions: Iterable[str]) -> dict[str, bool]:
    """The regions to show, with sides and layers after their whole, and which ones those are."""
    names = [name for name in dict.fromkeys(regions) if name not in REMAINDERS]
    places = {name: place for place, name in enumerate(names)}

    def whole(name: str) -> str:
        start = name.rpartition("_")[0]
        return start if is_subdivision(name) and start in places else name

    ordered = sorted(names, key=lambda name: (places[whole(name)], name != whole(name)))
    return {name: name != whole(name) for name in ordered}


def plus_minus(value: float, spread: float, decimals: int) -> str:
    """As in 12.3 ± 0.4, without whichever of the two is unknown."""
    return " ± ".join(f"{x:z.{decimals}f}" for x in (value, spread) if math.isfinite(x)) or "–"


def number(value: float | None, digits: int = 3) -> str:
    """To so many significant digits, without an exponent where that is reasonable."""
    if value is None or not math.isfinite(value):
        return "–"
    if value and not 1e-4 <= abs(value) < 1e6:
        return f"{value:.{digits - 1}e}"
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])  # after rounding
    decimals = max(digits - 1 - exponent, 0) if value else 0
    return f"{value:.{decimals}f}"
