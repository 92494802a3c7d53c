"""The units of a map, as FITS headers spell them."""

import re
from dataclasses import dataclass

import numpy as np
from astropy import units

from bayescal_ns.units import jansky_per_kelvin_sr

_CMB = 2.7255 * units.K
"""Fixsen (2009)."""
_UNSTATED = ("", "unknown", "none", "n/a", "undefined")
_PREFIXES = {
    **dict.fromkeys(("n", "nano"), 1e-9),
    **dict.fromkeys(("u", "mu", "micro"), 1e-6),
    **dict.fromkeys(("m", "milli"), 1e-3),
    "": 1.0,
    "k": 1e3,
    "M": 1e6,
}
_KELVIN = re.compile(
    r"(?P<prefix>[num]|mu|(?i:nano|micro|milli)|)(?i:k|kelvins?)"
    r"(?i:(?P<thermodynamic>cmb|thermo|thermodynamic)|rj|rayleighjeans|antenna|ant|brightness|t?b|)"
)
_JANSKY = re.compile(r"(?P<prefix>[umkM]?)(?i:jy(/sr|/steradian|[.*]?sr(\^|\*\*)?-1))")


@dataclass(frozen=True)
class MapUnit:
    """A multiple of the kelvin, or of the Jy/sr."""

    base: str  # "k" or "jy/sr"
    scale: float = 1.0
    thermodynamic: bool = False  # a change in the CMB's temperature, not a Rayleigh-Jeans one

    def in_kelvin(self, freq_hz: float) -> float:
        """Return the Rayleigh-Jeans temperature of one of this unit."""
        jansky_per_sr = 1.0
        if self.thermodynamic:
            law = units.thermodynamic_temperature(freq_hz * units.Hz, _CMB)
            jansky_per_sr = units.K.to("Jy/sr", equivalencies=law)
        elif self.base == "k":
            return self.scale
        return self.scale * jansky_per_sr / float(jansky_per_kelvin_sr(np.array(freq_hz)))


def stated_unit(text: str) -> str:
    """Return a header's unit, or "" for one that only says that it has none."""
    return "" if text.strip().lower() in _UNSTATED else text.strip()


def parse_unit(text: str) -> MapUnit | None:
    """Return None for anything but a temperature or a surface brightness."""
    if match := _KELVIN.fullmatch(re.sub(r"[ _,\-()\[\]{}]", "", text)):
        return MapUnit("k", _PREFIXES[match["prefix"].lower()], bool(match["thermodynamic"]))
    if match := _JANSKY.fullmatch(re.sub(r"[ ()\[\]]", "", text)):
        return MapUnit("jy/sr", _PREFIXES[match["prefix"]])
    unit = units.Unit(text, parse_strict="silent")
    for base, name in (("k", "K"), ("jy/sr", "Jy/sr")):
        # "MK" is far more likely a capitalised mK than a megakelvin.
        if unit.is_equivalent(name) and text != "MK":
            return MapUnit(base, unit.to(name))
    return None


def is_another_quantity(text: str) -> bool:
    """Whether a unit that ``parse_unit`` refused is understood, as Jy/beam or K² is."""
    unit = units.Unit(text, parse_strict="silent")
    is_known = not isinstance(unit, units.UnrecognizedUnit) and not unit.is_equivalent(("", "K"))
    return is_known or re.search("beam|pix", text.lower()) is not None
