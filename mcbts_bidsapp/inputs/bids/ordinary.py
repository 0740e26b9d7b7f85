"""Ordinary MT scans (MPM, MTS), whose pulse lies before the excitation: telling them from MC BTS,
and what to say of one that does not describe its pulse."""

from .records import Record, commonest, first_echo, pulsed

# MC BTS plays its pulse before the readout, which delays the first echo by at least this.
LEAST_DELAY = 0.002
_HMRI = {"MTOffsetFrequency": 2000, "MTPulseDuration": 0.004, "MTPulseB1RMS": 4.68}
_HMRI_TIMING = {"RepetitionTimeExcitation": 0.025, "EchoTime": 0.0023}


def says_before(records: list[Record]) -> bool:
    return any(record.values.get("MTPulsePosition") == "BEFORE" for record in pulsed(records))


def has_amplitude(records: list[Record]) -> bool:
    return any({"MTPulseB1RMS", "MTPulseB1Peak"} & set(each.metadata) for each in pulsed(records))


def is_delayed(records: list[Record]) -> bool:
    """Whether the pulsed series start later than the others, as in MC BTS."""
    return first_echo(pulsed(records)) > first_echo(records) + LEAST_DELAY


def leaves_no_room(records: list[Record]) -> bool:
    """Whether the first echo comes too soon for the stated pulse to lie before it."""
    durations = [each.values.get("MTPulseDuration", 0) for each in pulsed(records)]
    stated = any("MTPulsePosition" in each.values for each in pulsed(records))
    return not stated and 0 < first_echo(pulsed(records)) <= min(durations, default=0)


def why_passed_over(records: list[Record]) -> str:
    """With the lines of a protocol file that would let the scan be fitted."""
    if pulsed(records) in ([], records):
        lack = "no pulsed series" if not pulsed(records) else "no series without the pulse"
        return f"has {lack} (MTState) on its matrix and in its run, so it is no scan to fit."
    lines = ['MTPulsePosition = "BEFORE"']
    for name, example in (_HMRI | _HMRI_TIMING).items():
        needing = pulsed(records) if name in _HMRI else records
        known = [each.values[name] for each in needing if name in each.values]
        several = name == "EchoTime" and len({each.labels.get("echo") for each in records}) > 1
        if len(known) < len(needing) and not several:
            value, note = (commonest(known), "") if known else (example, "  # put yours here")
            lines.append(f"{name} = {value:g}{note}")
    examples = (
        " The example values are those of the hMRI protocol." if "#" in "".join(lines) else ""
    )
    return (
        "is an ordinary MPM or MTS scan that does not describe its pulse. To fit it, give a "
        f"TB1map in fmap/, and these lines in a file for --protocol.{examples}"
        + "".join(f"\n    {line}" for line in lines)
    )
