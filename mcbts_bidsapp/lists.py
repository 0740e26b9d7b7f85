"""Sorting things into groups, and naming a few of many in a message."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import TypeVar

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The items by their key, both in the order of first appearance."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def clusters(items: Iterable[Item], alike: Callable[[Item, Item], bool]) -> list[list[Item]]:
    """Groups, in order, whose members are each `alike` the group's first."""
    groups: list[list[Item]] = []
    for item in items:
        if group := next((group for group in groups if alike(group[0], item)), None):
            group.append(item)
        else:
            groups.append([item])
    return groups


def commonest(values: Iterable[Key]) -> Key:
    """The most frequent value; of several such, the first."""
    return Counter(values).most_common(1)[0][0]


def listed(names: Collection[str], most: int = 10) -> str:
    """Names for a message: the first few, and the number of the rest."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(list(names)[:most]) + more
