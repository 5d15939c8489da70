"""What the column names and titles of velocity files mean. All text is in lower case."""

import re
from collections.abc import Mapping

METRES_PER_SECOND = {"m/s": 1.0, "km/s": 1000.0, "ft/s": 0.3048, "kft/s": 304.8}
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}

# The first that matches wins.
_ROLES = {
    "anisotropy": r"\b(eta|anis\w*|epsilon|delta)\b",
    "velocity": r"vel|vitesse|geschw|\bv\d*\b|\bv ?(rms|nmo|stack|stk|int|av|mig)|\brms\b|/s"
    r"|^(interval|speed|slowness)\b",
    "time": r"time|twt|\bowt|zeit|temps|tiempo|\bt0?\b|\btnmo\b|\bm?s(ec)?\b",
    "depth": r"depth|tiefe|profond|profund|\bz\b|\btvd|\bmd\b",
    "crossline": r"cross|x ?-?line|\bxl",
    "inline": r"in ?-?line|\bil|\bline\b",
    "x": r"\b(cdp|cmp|utm)?x\b|east|\bxcoord",
    "y": r"\b(cdp|cmp|utm)?y\b|north|\bycoord",
    "cdp": r"cdp|cmp|\b(ensemble|crp|cip)\b",
    "elsewhere": r"\b(shot|sp\b|sp ?n|ffid|fldr|ep\b|record|source|sou\b|sin\b|[sg][xy]\b|station"
    r"|stn|sta\b|receiver|trace|trc|chan|lat|lon|dist|offset|well|loc|pos|point|bin\b|function)",
    "label": r"\b(id|no|n|index|pick|quality|semblance|coheren\w+|weight|note|comment|remark)s?\b",
}
_VELOCITY = r"[ .-]*vel"
KINDS = {
    "rms": rf"\b(rms|nmo|stack\w*|stk|mig\w*){_VELOCITY}"
    r"|\b[tdz]?v ?(rms|nmo|stack|stk|mig)|\brms\b",
    "interval": rf"\b(int|interval|instantaneous|layer|dix){_VELOCITY}|\b[tdz]?v ?int(erval)?\b"
    r"|(vel\w*|type|kind)\W+(are |is )?int(erval)?\b(?!\W*(of\b|\d))|intervallgeschw|d.intervalle",
    "average": rf"\b(avg?|ave|average){_VELOCITY}|\b[tdz]?v ?av(g|e|erage)?\b"
    r"|(vel\w*|type|kind)\W+(are |is )?(avg|average)\b",
    "slowness": r"slowness|\bsloth",
}
TIME_UNITS = {
    "ms": r"(?<!/)\bms(ec)?\b(?!-1)|millisec",
    "s": r"[(\[]s(ec)?[)\]]|(?<!/)(?<!per )\bseconds",
    "another unit": r"[(\[]([uμn]s(ec)?|samples?|min)[)\]]|\bin (microsec|nanosec|samples)",
}
VELOCITY_UNITS = {
    "m/s": r"\bm ?(/|per |p)?s(ec|-1)\b(?<!\bmsec)|\bm ?(/|per |p| )s\b|\bmet(re|er)s? ?(per|/)",
    "km/s": r"\bkm ?(/|per |p| )?s|kilomet(re|er)s? ?(per|/)|\bm/ms",
    "ft/s": r"\b(ft|feet|f) ?(/|per |p| )s",
    "kft/s": r"\bkft|\bft/ms",
    "another unit": r"\b([cd]m|mi|miles?) ?/ ?[sh]|\bk?m/(h|[uμn]s)|\b[uμm]?s/(k?m|ft)\b",
}
LENGTH_UNITS = {"m": r"\b(m|met(re|er)s?)\b", "km": r"\bkm\b", "ft": r"\b(ft|feet|foot)\b"}
ONE_WAY = r"\bowt|one.way"
DEPTH = (
    r"\b[dz]v(rms|int|avg?)|\bin depth|depth[ /-]*(domain|vel|step|interval|sampl|incr)"
    r"|(domain|axis|vertical|\bz)\W+(is |unit\W+)?depth|\b(vs\.?|versus|against|function of) depth"
    r"|(^|[,;] ?|\d\W+)(depths?|z) ?(in |[(\[])(k?m|ft|feet|met)|\bv\(z\)"
    r"|(sampl\w+ (interval|rate)|\bdz)\W+[\d.]+ ?(m|ft|feet|met(re|er)s)\b"
)
_ORIGIN = re.compile(r"\b(from|not|for) (the )?(rms|nmo|stacking|interval|average|dix|depth)\b")


def plain(text: str) -> str:
    """Without what the velocities were made from or are meant for, which is not what they are."""
    return _ORIGIN.sub("", text.replace("_", " "))


def role(name: str) -> str:
    """What a column of this name holds; empty if that is not known."""
    return next((role for role, sign in _ROLES.items() if re.search(sign, plain(name))), "")


def stated(signs: Mapping[str, str], text: str) -> list[str]:
    """The meanings whose signs are in the text."""
    return [key for key, sign in signs.items() if re.search(sign, plain(text), re.MULTILINE)]


def kinds(name: str, remarks: str) -> list[str]:
    """The kinds of velocity that a column's name states or, failing that, the titles."""
    bare = stated({"interval": r"\bint(erval)?\b", "average": r"\bav(g|e|erage)\b"}, name)
    found = stated(KINDS, name) or bare or stated(KINDS, remarks)
    declared = re.search(r"function.type\W+(\w+)", remarks)
    return found or ([declared[1]] if declared else [])
