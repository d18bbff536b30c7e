"""What people call the variables and columns of a channel file."""

import re
from collections.abc import Iterable

_INDEX = r"(_?(id|index|indices|idx|no|number))?"

CHANNELS = r"h|h_?(freq|time|est)|(csi|cir|cfr|ctf)s?(_?(buff|data|matrix))?|channels?|taps|tones"
DELAYS = r"(path_?)?(tau|delay|toa)s?(_?\(?\[?(s|ms|us|ns|samples)\)?\]?)?"
UNIT = r"[_ (\[](s|ms|us|ns|samples)[)\]]?$"
TONES = rf"(tone|subcarrier|sc)s?{_INDEX}"
TAP = rf"tap{_INDEX}"
RATE = r"fs|sampl(e|ing)_?(rate|frequency)(_hz)?"
POWER, PHASE = r"(path_?)?(power|gain)s?_dbm?|powers?", r"phases?(_deg|_rad)?"
GAINS = r"(path_?)?(a|alpha|gain|amplitude|coefficient)s?"
REALISATION = rf"(reali[sz]ation|snapshot|packet|user|ue|rx|link|channel){_INDEX}|id|index"
ANTENNA = rf"ant(enna)?{_INDEX}"
# Columns that say when, where or how well a row was measured, with or without a unit.
LABEL = (
    rf"(t|time|timestamp|date|idx|frame|sample|seq|rssi|snr|distance|lat|lon|label|{REALISATION})"
    r"(_?[(\[]?(s|ms|us|ns|m|km|db|dbm)[)\]]?)?|unnamed:_\d+"
)


def matching(names: Iterable[str], pattern: str) -> list[str]:
    """Return the names whose last part, after any `outer.`, fits `pattern` in any case."""
    leaves = ((name, name.rpartition(".")[2].replace(" ", "_")) for name in names)
    return [name for name, leaf in leaves if re.fullmatch(pattern, leaf, re.IGNORECASE)]


def named(names: Iterable[str], pattern: str) -> str | None:
    """Return the first of the `matching` names."""
    return next(iter(matching(names, pattern)), None)
