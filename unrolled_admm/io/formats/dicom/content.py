"""What a frame shows, and how its stored values become numbers."""

import math
from typing import Any

MAGNITUDE, PHASE, REAL, IMAGINARY, LOCALISER = "magnitude", "phase", "real", "imaginary", "localiser"
# The words of ImageType and FrameType, in the standard's spelling and the vendors'. The first kind that fits decides.
_WORDS = {
    LOCALISER: {"LOCALIZER"},
    "fieldmap": {"FIELD_MAP", "FIELDMAP", "FIELDMAPHZ", "B0", "B0 MAP"},
    "map": {"ADC", "EADC", "FA", "T1 MAP", "T1_MAP", "T2 MAP", "T2_MAP", "T2_STAR MAP", "T2_STAR_MAP", "R2_STAR_MAP"},
    PHASE: {"P", "PHASE", "PHASE MAP"},
    REAL: {"R", "REAL"},
    IMAGINARY: {"I", "IMAGINARY"},
}
_GE_KINDS = {1: PHASE, 2: REAL, 3: IMAGINARY}
_PHASE_BITS = 12


def kind_of(header: Any, frame_type: Any, scale: Any) -> str:
    """`frame_type` and `scale` hold the frame's own attributes; in a classic file they are the header itself."""
    values = frame_type.get("FrameType") or header.get("ImageType") or ()
    words = {*([values] if isinstance(values, str) else values[2:]), frame_type.get("ComplexImageComponent")}
    if str(scale.get("RescaleType")).lower() == "hz":
        words.add("FIELD_MAP")
    stated = next((kind for kind, marks in _WORDS.items() if marks & words), None)
    return stated or _GE_KINDS.get(private_number(header, 0x0043, "GEMS_PARM_01", 0x2F), MAGNITUDE)


def rescaling(header: Any, scale: Any) -> tuple[float, float]:
    """The slope and intercept for the stored values. In MONOCHROME1 the smallest is white, so they are turned over."""
    slope, intercept = float(scale.get("RescaleSlope") or 1), float(scale.get("RescaleIntercept") or 0)
    if header.get("PhotometricInterpretation") != "MONOCHROME1":
        return slope, intercept
    lowest_plus_highest = -1 if header.get("PixelRepresentation") else 2 ** int(header.BitsStored) - 1
    return -slope, intercept + slope * lowest_plus_highest


def to_radians(header: Any, scale: Any) -> tuple[float, float]:
    """The slope and intercept that take a phase image's rescaled values to radians. No tag states the unit."""
    if (intercept := float(scale.get("RescaleIntercept") or 0)) < 0:  # the stored 0 is −π: Siemens and Philips
        return math.pi / -intercept, 0.0
    if "BitsStored" not in header:  # floating point
        return 1.0, 0.0
    if header.get("PixelRepresentation"):  # GE's milliradians
        return 0.001, 0.0
    return 2 * math.pi / 2 ** min(int(header.BitsStored), _PHASE_BITS), -math.pi


def private_value(header: Any, group: int, creator: str, element: int) -> Any:
    """A vendor's own element, or None."""
    try:
        return header.private_block(group, creator)[element].value
    except KeyError:
        return None


def private_number(header: Any, group: int, creator: str, element: int) -> int:
    """A vendor's own integer, or 0. Without a stated type it comes as bytes."""
    value = private_value(header, group, creator, element)
    if isinstance(value, bytes):
        return int.from_bytes(value[:2], "little")
    return value if isinstance(value, int) else 0
