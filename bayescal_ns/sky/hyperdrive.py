"""The source lists of mwa_hyperdrive, as YAML or JSON, and what they share with its tables."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayescal_ns.config.sections import KnownSky
from bayescal_ns.errors import BayesCalError, one_line
from bayescal_ns.sky.components import Components, complete_power_law, unit_vectors, usable_stokes
from bayescal_ns.sky.gaussians import gaussian_axes
from bayescal_ns.sky.maps import settle
from bayescal_ns.sky.reading import reading
from bayescal_ns.sky.spectra import Piecewise

ARCSEC_PER_DEG = 3600.0
POINT = (0.0, 0.0, 0.0)
_LONE_FLUX_INDEX = -0.8
"""hyperdrive's, for a list that holds one flux."""


@dataclass(frozen=True)
class ListedComponent:
    """One component, from any of hyperdrive's formats."""

    name: str
    ra_deg: float
    dec_deg: float
    shape_deg: Sequence[float] | None  # the two FWHMs and the position angle; None for a shapelet
    fluxes: list[tuple[float, ...]]  # Hz, then I, Q, U and V
    index: float | None = None  # None for a list of fluxes
    curvature: float = 0.0


def from_hyperdrive_text(path: Path, text: str, entry: KnownSky, notes: list[str]) -> Components:
    listed = []
    for source, parts in _parse(path, text).items():
        try:
            for number, part in enumerate(parts):
                name = source if len(parts) == 1 else f"{source}_C{number}"
                listed.append(_component(name, part))
        except (KeyError, TypeError, ValueError) as error:
            fault = f"has no {error}" if isinstance(error, KeyError) else one_line(error)
            raise BayesCalError(
                f"{path}, source {source}: {fault}; correct it to hyperdrive's format"
            ) from None
    return from_listed(str(path), listed, entry, notes)


def _parse(path: Path, text: str) -> dict[str, Any]:
    import yaml

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise BayesCalError(f"{path}: lists {repeated} twice; rename or remove one")
        return mapping

    # A base loader makes only strings. Any other would take the name 010 for eight.
    class Loader(getattr(yaml, "CBaseLoader", yaml.BaseLoader)):  # type: ignore[misc]
        def construct_mapping(self, node: Any, deep: bool = False) -> dict[str, Any]:
            return without_repeats(self.construct_pairs(node, deep))

    with reading(path, "a hyperdrive source list"):
        if text.lstrip().startswith("{"):
            return json.loads(text, object_pairs_hook=without_repeats)
        return dict(yaml.load(text, Loader).items())


def _component(name: str, part: dict[str, Any]) -> ListedComponent:
    form, spectrum = part["comp_type"] or {}, part["flux_type"] or {}
    shape_deg: Sequence[float] | None
    if form == "point":
        shape_deg = POINT
    elif "shapelet" in form:
        shape_deg = None
    elif "gaussian" in form:
        major, minor, angle = (_number(form["gaussian"][key]) for key in ("maj", "min", "pa"))
        shape_deg = (major / ARCSEC_PER_DEG, minor / ARCSEC_PER_DEG, angle)
    else:
        raise ValueError("its comp_type is not point, gaussian or shapelet")
    place = name, _number(part["ra"]), _number(part["dec"]), shape_deg
    if "list" in spectrum:
        return ListedComponent(*place, [_flux(each) for each in spectrum["list"]])
    if "curved_power_law" in spectrum:
        law = spectrum["curved_power_law"]
        return ListedComponent(*place, [_flux(law["fd"])], _number(law["si"]), _number(law["q"]))
    law = spectrum["power_law"]
    return ListedComponent(*place, [_flux(law["fd"])], _number(law["si"]))


def _flux(given: dict[str, Any]) -> tuple[float, ...]:
    if unknown := set(given) - {"freq", "i", "q", "u", "v"}:
        raise ValueError(f"a flux holds {min(unknown)!r}, which is not freq, i, q, u or v")
    polarised = (_number(given.get(key, 0)) for key in "quv")
    return _number(given["freq"]), _number(given["i"]), *polarised


def _number(given: Any) -> float:
    with suppress(TypeError, ValueError):
        if math.isfinite(value := float(given)):
            return value
    raise ValueError(f"{given!r} is not a number")


def from_listed(
    label: str, listed: list[ListedComponent], entry: KnownSky, notes: list[str]
) -> Components:
    settle(label, "frame", "icrs", entry.frame)
    if shapelets := [each.name for each in listed if each.shape_deg is None]:
        raise BayesCalError(
            f"{label}: {len(shapelets)} components, such as {shapelets[0]}, are shapelets, which "
            "are not modelled; simulate the list and give that as data.model, or drop them with "
            "`hyperdrive srclist-convert --filter-shapelets`"
        )
    if blank := sum(not each.fluxes for each in listed):
        notes.append(f"{label}: {blank} sources have no flux, and are left out")
    if not (listed := [each for each in listed if each.fluxes]):
        raise BayesCalError(f"{label}: none of its sources has a flux; check the file")
    angles = {"ra": [each.ra_deg for each in listed], "dec": [each.dec_deg for each in listed]}
    directions = unit_vectors(label, angles, "ra", "dec")
    shapes = np.radians(np.array([each.shape_deg for each in listed]))
    if extended := shapes[:, :2].any(axis=1).sum():
        notes.append(
            f"{label}: {extended} components are Gaussians in V_sim, "
            "but a prior on their fluxes takes them as points"
        )
    return Components(
        label=label,
        directions=directions,
        rotation=np.eye(3),
        flux=_spectra(label, listed, entry, notes),
        names=tuple(each.name for each in listed),
        axes=gaussian_axes(*np.radians(list(angles.values())), *shapes.T) if extended else None,
    )


def _spectra(
    label: str, listed: list[ListedComponent], entry: KnownSky, notes: list[str]
) -> Piecewise:
    for each in listed:
        if len({flux[0] for flux in each.fluxes}) < len(each.fluxes):
            raise BayesCalError(f"{label}: {each.name} lists one frequency twice; remove one")
    counts = np.array([len(each.fluxes) for each in listed])
    table = np.array([flux for each in listed for flux in sorted(each.fluxes)])
    stokes, _ = usable_stokes(label, table[:, 1:].T, "listed fluxes", notes)
    if several := (counts > 1).sum():
        notes.append(
            f"{label}: {several} components follow power laws between their listed fluxes, "
            "and beyond them, as in hyperdrive"
        )
    index = np.array([each.index for each in listed], float)
    index[counts > 1] = 0.0  # their own fluxes give their indices
    lone = (counts == 1) & np.array([each.index is None for each in listed])
    if lone.any() and entry.beta is None:
        index[lone] = _LONE_FLUX_INDEX
        notes.append(
            f"{label}: {lone.sum()} components list one flux, and follow hyperdrive's "
            f"S ∝ ν^{_LONE_FLUX_INDEX:g}; set beta beside its path to choose"
        )
    freqs_hz, index = complete_power_law(label, entry, table[:, 0], index, notes)
    curvature = np.array([each.curvature for each in listed])
    return Piecewise.through(freqs_hz, stokes, counts, index, curvature)
