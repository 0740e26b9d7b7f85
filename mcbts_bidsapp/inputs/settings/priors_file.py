"""Priors files: TOML that changes some of a preset's priors."""

from pathlib import Path
from typing import Any

from ...errors import DataError
from ...estimation.qmt.priors import PRESETS, WITH_PRIOR, Prior, Priors
from ...formats.text import as_number, check_format_version, read_toml, unknown_keys

FORMAT_VERSION = 1


def read_priors(name_or_path: str, default_base: str = "brain") -> Priors:
    """A preset's name, or a file. What the file leaves out comes from its `base` preset."""
    if name_or_path in PRESETS:
        return Priors.preset(name_or_path)
    path = Path(name_or_path)
    content = read_toml(path)
    check_format_version(path, content, FORMAT_VERSION)
    problems = unknown_keys(path, content, ("base", "follows_iron", *WITH_PRIOR))
    if not content:
        problems.append(f"{path}: gives no priors. Add a table such as [mwf], or drop --priors.")
    base_name = str(content.get("base", default_base)).strip().lower()
    if base_name not in PRESETS:
        problems.append(f"{path}: base is {base_name!r}. Choose from {', '.join(PRESETS)}.")
    priors = Priors.preset(base_name if base_name in PRESETS else default_base)
    for name in (name for name in WITH_PRIOR if name in content):
        try:
            priors = priors.replace(**{name: _prior(path, name, content[name], priors)})
        except ValueError as error:
            problems.append(f"{path}: {error}.")
        except DataError as error:
            problems += error.problems
    if not isinstance(follows_iron := content.get("follows_iron", priors.follows_iron), bool):
        problems.append(f"{path}: follows_iron is {follows_iron!r}. Give true or false.")
    if problems:
        raise DataError(*problems)
    return Priors(f"{path.name} over {base_name}", priors.parameters, follows_iron)


def _prior(path: Path, name: str, table: Any, base: Priors) -> Prior:
    if not isinstance(table, dict):
        raise ValueError(f"{name} must be a table: [{name}], then centre and width, or fixed")
    if problems := unknown_keys(path, table, ("centre", "width", "fixed")):
        raise DataError(*problems)
    if "fixed" in table and len(table) > 1:
        raise ValueError(f"{name} is fixed and has a prior as well; keep one of them")
    numbers = {}
    for key, value in table.items():
        try:
            numbers[key] = as_number(value)
        except ValueError as error:
            raise DataError(f"{path}: {name}.{key} {error}") from error
    if "fixed" in numbers:
        return Prior(numbers["fixed"], 0.0)
    before = base.parameters[name]
    return Prior(numbers.get("centre", before.centre), numbers.get("width", before.width))
