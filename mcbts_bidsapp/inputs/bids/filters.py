"""`--bids-filter-file`, as fMRIPrep's: null asks for an entity to be absent, "*" to be present."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from ...errors import DataError
from ...formats.text import quoted, read_json, unknown_keys

FILTER_KEYS = ("mcbts", "mese")


def read_filters(path: Path) -> dict[str, dict[str, Any]]:
    content, entities = read_json(path), sorted(_known_entities())
    problems = unknown_keys(path, content, FILTER_KEYS)
    for key, query in content.items():
        if not isinstance(query, dict):
            problems.append(f'{path}: {key} must be an object, as in {{"acquisition": "bts"}}.')
            continue
        problems += unknown_keys(path, query, entities)
        problems += [
            f'{path}: {entity} is {quoted(value)}. Give a label, null, "*", or a list of them.'
            for entity, value in query.items()
            if not all(_is_label(entity, each) for each in _listed(value))
        ]
    if problems:
        raise DataError(*problems)
    return content


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_label(entity: str, value: Any) -> bool:
    if entity == "run" and value not in (None, "*"):
        return str(value).strip().isdecimal()
    return value is None or type(value) in (str, int)


@cache
def _known_entities() -> dict[str, Any]:
    from bids.layout.models import Config

    return dict(Config.load("bids").entities)


def entities_of(name: str) -> dict[str, Any]:
    """As pybids reads them."""
    from bids.layout import parse_file_entities

    return dict(parse_file_entities(name, list(_known_entities().values())))


def _spelling(entity: str, label: Any) -> str:
    text = str(label).strip().lstrip(".")
    return str(int(text)) if entity in ("run", "echo", "flip") and text.isdecimal() else text


def passes(name: str, query: dict[str, Any]) -> bool:
    """`name` is a path from the dataset's root, since pybids finds entities in any folder."""
    found = entities_of(name) if query else {}

    def allows(entity: str, wanted: Any) -> bool:
        if wanted is None or entity not in found:
            return wanted is None and entity not in found
        return wanted == "*" or _spelling(entity, wanted) == _spelling(entity, found[entity])

    return all(any(allows(key, each) for each in _listed(value)) for key, value in query.items())


def why_none_passes(kind: str, names: Sequence[str], query: dict[str, Any]) -> str:
    """With the labels that these images do have."""
    found = [entities_of(name) for name in names]

    def labels(entity: str) -> str:
        known = {json.dumps(str(each[entity])) if entity in each else "null" for each in found}
        return f"{entity} {', '.join(sorted(known, key=lambda label: (len(label), label)))}"

    return (
        f"--bids-filter-file selects no {kind} image: it asks for {json.dumps(query)[:300]}, and "
        f"the images have {'; '.join(map(labels, query))}."
    )
