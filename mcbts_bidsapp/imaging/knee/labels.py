"""What the names in a knee's segmentation mean."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

# The usual parts of each bone's cartilage: what a whole label is divided into.
PARTS = {
    "femur": ("trochlea", "medial_femoral_condyle", "lateral_femoral_condyle"),
    "tibia": ("medial_tibial_plateau", "lateral_tibial_plateau"),
}
_BONES = {"femur": "fem|trochle", "tibia": "tib", "patella": "patell|pat_", "fibula": "fibul"}
_ABBREVIATIONS = {
    "fc": "femoral_cartilage",
    "tc": "tibial_cartilage",
    "pc": "patellar_cartilage",
    **{f"{side[0]}fc": f"{side}_femoral_cartilage" for side in ("medial", "lateral")},
    **{
        f"{side[0]}t{end}": f"{side}_tibial_plateau"
        for side in ("medial", "lateral")
        for end in "cp"
    },
}


@dataclass(frozen=True)
class Structure:
    """What a label is."""

    kind: str  # cartilage, bone or other
    bone: str | None  # that it is, or lies on
    side: str | None  # medial or lateral


def structures(names: Iterable[str]) -> dict[str, Structure]:
    """What each name means. `patella` is cartilage, unless beside that or the `femur`."""
    found = {name: _read(name) for name in names}
    if (
        any(each.bone == "patella" and each.kind == "cartilage" for each in found.values())
        or Structure("bone", "femur", None) in found.values()
    ):
        return found
    cartilage = Structure("cartilage", "patella", None)
    return found | {name: cartilage for name in found if name.lower() == "patella"}


def cartilage_names(names: Iterable[str]) -> list[str]:
    """Those of the names that mean cartilage."""
    return [name for name, each in structures(names).items() if each.kind == "cartilage"]


def covered_by_parts(names: list[str]) -> set[str]:
    """The plates of cartilage whose voxels are all in the usual parts as well."""
    divided = [bone for bone, parts in PARTS.items() if set(parts) <= set(names)]
    return {
        name
        for name, each in structures(names).items()
        if each.kind == "cartilage" and each.bone in divided and name not in PARTS[each.bone]
    }


def _read(name: str) -> Structure:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", "_", name).lower().strip("_")
    words = _ABBREVIATIONS.get(words, words)

    def has(pattern: str) -> bool:
        return bool(re.search(f"(^|_)({pattern})", f"{words}_"))

    bone = next((bone for bone, pattern in _BONES.items() if has(pattern)), None)
    side = "medial" if has("med") else "lateral" if has("lat") else None
    if has("menisc|tendon|ligament|fat|muscle|nerve|artery|lesion|deep|superficial"):
        kind = "other"
    elif has("cart") or (bone and has("trochle|plateau|condyle") and not has("bone|marrow")):
        kind = "cartilage"
    else:
        kind = "bone" if bone and (words == bone or has("bone")) else "other"
    return Structure(kind, bone, side)
