"""What the header tells of an image's contrast: its echo time, and whether an inversion ran."""

from __future__ import annotations

import math
import re

from holdstill.raw.header import INVERSION_PARAMETER, Header

_NAMED = re.compile(r"flair|tirm|stir|da(rk)?.?fl|inversion|(?<![a-z])(t|ps|d)?ir(?![a-z])", re.IGNORECASE)
_FLUID_T1_MS = 4000.0


def echo_time_ms(header: Header, contrast: int) -> float | None:
    """None if the header has none for this contrast."""
    times_ms = header.numbers("sequenceParameters/TE")
    return times_ms[contrast] if contrast < len(times_ms) and times_ms[contrast] > 0 else None


def inversion_time_ms(header: Header) -> float | None:
    """None unless there is a sign of an inversion: Siemens' converter copies the protocol's TI even when it is off."""
    inversion_ms, repetition_ms = (header.number(f"sequenceParameters/{name}") or 0 for name in ("TI", "TR"))
    if inversion_ms <= 0 or 0 < repetition_ms <= inversion_ms:
        return None
    if (stated := header.parameter(INVERSION_PARAMETER)) is not None:
        return inversion_ms if stated else None
    names = " ".join(header.text(f"measurementInformation/{name}") for name in ("protocolName", "sequenceName"))
    null_ms = _FLUID_T1_MS * math.log(2 / (1 + math.exp(-max(repetition_ms, 0) / _FLUID_T1_MS)))
    nulls_fluid = repetition_ms >= 1500 and math.isclose(inversion_ms, null_ms, rel_tol=0.2)
    return inversion_ms if header.vendor != "siemens" or _NAMED.search(names) or nulls_fluid else None
