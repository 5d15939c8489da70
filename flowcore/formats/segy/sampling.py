"""Settles a file's sample interval and domain from its headers."""

from dataclasses import dataclass, replace

import numpy as np

import flowcore.headers as fields
from flowcore.formats.segy.records import Layout
from flowcore.formats.segy.su import SuWords

# By trace identification code. 25 is revision 2's; the rest are SU's.
_DOMAINS = {
    **dict.fromkeys((25, 130), "depth"),
    **dict.fromkeys((110, 111, 112, 114, 116, 117, 118, 119, 122), "frequency"),
}
_SIGN_BIT = 2**15


@dataclass(frozen=True)
class Sampling:
    dt: float | None
    """Seconds. A metre or foot of depth counts as a millisecond, as it does in SEG-Y."""
    problem: str = ""
    """Why there is no `dt`."""
    t0: float | None = None
    """Where the file states it better than the delays can."""
    domain: str = "time"
    notes: tuple[str, ...] = ()
    in_traces: bool = True
    """Whether the trace headers' word can hold the interval."""

    def clear_unusable(self, words: np.ndarray) -> None:
        """Zero the trace headers' intervals that are negative or have overflowed."""
        if not self.in_traces:
            words[:] = 0
        elif words.max(initial=0) >= _SIGN_BIT:
            words[(words >= _SIGN_BIT) & (abs(words - (self.dt or 0) * 1e6) >= 1)] = 0


def sampling_of(layout: Layout, headers: np.ndarray, su: SuWords | None) -> Sampling:
    """From some of the file's trace headers."""
    codes = headers["TraceIdentificationCode"].tolist()
    domains = [_DOMAINS.get(code, "time") for code in codes if code not in (2, 3)]
    domain = max(sorted(set(domains)), key=domains.count, default="time")
    words = headers["TRACE_SAMPLE_INTERVAL"]
    positive = words[(words > 0) & (words < _SIGN_BIT)]
    in_traces = int(positive[0] if 2 * len(positive) > (words > 0).sum() else words.max())
    found = replace(_from_words(layout, in_traces), domain=domain)
    return _with_su(found, layout, headers, su) if su else found


def _from_words(layout: Layout, in_traces: int) -> Sampling:
    in_binary = layout.interval
    if layout.exact_interval and not 1 <= in_binary < 2**16 - 0.5:
        return Sampling(in_binary / 1e6, in_traces=False)
    if abs(in_binary - in_traces) >= 1 or not layout.exact_interval:
        if not layout.exact_interval and _is_negative(int(in_binary), in_traces):
            in_binary = 0
        if _is_negative(in_traces, layout.interval):
            in_traces = 0
    if in_binary and in_traces and abs(in_binary - in_traces) >= 1:
        problem = (
            f"the binary header gives a sample interval of {in_binary:g} microseconds and the "
            f"trace headers {in_traces}"
        )
    elif not in_binary and not in_traces:
        problem = "no header gives a positive sample interval"
    else:
        return Sampling((in_binary or in_traces) / 1e6)
    return Sampling(None, f"{layout.path}: {problem}.")


def _is_negative(word: int, other: float) -> bool:
    """The word was signed before revision 2. Of its two readings, people choose the round one."""
    size = 2**16 - word
    if word < _SIGN_BIT or word % 500 == 0:
        return False
    return 0 < other < _SIGN_BIT or size % 25 == 0 or size < 100


def _with_su(found: Sampling, layout: Layout, headers: np.ndarray, su: SuWords) -> Sampling:
    """d1 and f1 say what SU's whole microseconds and milliseconds cannot."""
    if found.domain == "frequency":  # dt is that of the traces before the transform
        return found if found.dt else replace(found, dt=su.d1 / 1e3 or None, problem="")
    scale = 1e-3 if found.domain == "depth" else 1.0
    d1, f1, delays = su.d1 * scale, su.f1 * scale, fields.delays(headers)
    if f1 and not np.ptp(delays) and (not delays[0] or abs(f1 - delays[0]) < 1e-3):
        found = replace(found, t0=f1)
    if d1 <= 0:
        return found
    if not found.dt or found.domain == "depth":
        return replace(found, dt=d1, problem="", in_traces=False)
    if abs(d1 - found.dt) < 1e-6:
        return found if abs(d1 - found.dt) < 1e-6 * d1 else replace(found, dt=d1)
    note = (
        f"{layout.path}: dt is {found.dt:g} s, which is used, and d1, which SU's plots use, is "
        f"{d1:g}. `dt` in `read` overrules both."
    )
    return replace(found, t0=None, notes=(note,))
