"""Digests of all that a scan set's results depend on, to tell whether they are still current."""

from dataclasses import replace
from typing import Any

from .. import __version__
from ..inputs.scans import ScanSet
from ..outputs.provenance.digests import digest_of, plain
from ..outputs.provenance.entry import Entry, Search
from ..outputs.provenance.fingerprint import factors_in, given_traits
from ..outputs.provenance.origin import RawSubject
from ..outputs.provenance.revision import REVISION
from .settings import Settings


def planned_entry(scan_set: ScanSet, settings: Settings, raw: RawSubject) -> Entry:
    """What the ledger would hold of this fit, but for its files.

    The fingerprint has a part for each arm and for each optional output, so that a run which asks
    for less finds its work done. It goes by content and meaning: moving a dataset changes nothing.
    """
    selection, folders = replace(settings.selection, sessions=()), settings.derivatives
    search = Search(selection, settings.protocol, tuple(map(raw.name, folders)))
    origin = raw.origin_of(scan_set, search)

    anatomy = settings.anatomy_of(scan_set)
    in_effect = replace(settings, anatomy=anatomy, priors={anatomy: settings.priors_for(anatomy)})
    factors = [*factors_in("settings", in_effect), *factors_in("scan_set", scan_set)]
    parts: dict[str, Any] = {"Code": [__version__, REVISION]}
    for arm in origin.scans:
        parts[arm] = {name: value for name, factor, value in factors if arm in factor.arms}
    parts |= {template.space: template for template in settings.targets.spaces}
    parts |= {f"seg-{atlas.label}": atlas for atlas in settings.targets.atlases}
    if settings.save_spectrum and scan_set.spin_echo:
        parts["Spectrum"] = True
    contents = plain(parts, raw.by_content(parts))
    fingerprint = {part: digest_of(content) for part, content in contents.items()}
    given = {arm: given_traits(factors, arm) for arm in origin.scans}
    return Entry({}, origin, fingerprint, given, REVISION)
