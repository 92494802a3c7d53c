"""CASA component lists: points and Gaussians, whose spectra are flat, power laws or curved."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units

from bayescal_ns.arrays import Floats
from bayescal_ns.config.sections import KnownSky
from bayescal_ns.errors import BayesCalError
from bayescal_ns.sky.components import Components, usable_stokes
from bayescal_ns.sky.gaussians import gaussian_axes
from bayescal_ns.sky.maps import to_icrs
from bayescal_ns.sky.reading import reading
from bayescal_ns.sky.source_lists import source_names
from bayescal_ns.sky.spectra import Piecewise

_FRAMES = {"J2000": "fk5", "ICRS": "icrs", "GALACTIC": "galactic"}
_READABLE = {
    "Flux_Polarisation": ("Stokes",),
    "Direction_Frame": tuple(_FRAMES),
    "Shape": ("Point", "Gaussian"),
    "Spectrum_Shape": ("Constant", "Spectral Index", "Power Logarithmic Polynomial"),
}
_NUMBERS = "Flux", "Reference_Direction", "Reference_Frequency"
_LISTS = "Shape_Parameters", "Spectral_Parameters"


def is_casa_table(path: Path) -> bool:
    return (path / "table.dat").is_file()


def from_component_list(path: Path, entry: KnownSky, notes: list[str]) -> Components:
    """A spectrum is S₀ x^(α + β ln x), for x = ν/ν₀. Q, U and V follow it too."""
    label, found = str(path), _columns(path)
    for key in ("frame", "unit", "beta", "reference_mhz"):
        if getattr(entry, key) is not None:
            raise BayesCalError(f"{label}: a component list gives its own; remove {key}")
    for column, readable in _READABLE.items():
        if unknown := sorted(set(found[column]) - set(readable)):
            raise BayesCalError(
                f"{label}: {column} holds {unknown[0]!r}, which is not read; convert those "
                f"components to {' or '.join(readable)}"
            )
    with reading(label, "fluxes in units of Jy"):
        to_jansky = {name: units.Unit(name).to("Jy") for name in set(found["Flux_Unit"])}
    scales = np.array([to_jansky[name] for name in found["Flux_Unit"]])
    shapes, spectra = (_padded(found[column], 3) for column in _LISTS)
    if spectra[:, 2:].any():
        raise BayesCalError(f"{label}: a spectrum has over two coefficients; refit it with two")
    stokes, kept = usable_stokes(label, found["Flux"].real.T * scales, "components", notes)
    longitude, latitude = found["Reference_Direction"][kept].T
    across = np.cos(latitude)
    own = np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )
    rotations = {name: to_icrs(_FRAMES[name]) for name in set(found["Direction_Frame"])}
    turns = np.array([rotations[name] for name in found["Direction_Frame"]])[kept]
    if len(stokes) > 1 and "GALACTIC" in rotations and len(rotations) > 1:
        raise BayesCalError(f"{label}: its Q and U refer to several frames; convert it to J2000")
    axes = gaussian_axes(longitude, latitude, *shapes[kept, :3].T) @ turns.mT
    index, curvature = spectra[kept, :2].T
    reference_hz, ones = found["Reference_Frequency"][kept], np.ones(len(kept), int)
    names = source_names(path, found["Label"])
    return Components(
        label=label,
        directions=np.einsum("sij,sj->si", turns, own),
        rotation=turns[0],
        flux=Piecewise.through(reference_hz, stokes[:, kept], ones, index, curvature),
        names=tuple(names[each] for each in kept),
        axes=axes if axes.any() else None,
    )


def _columns(path: Path) -> dict[str, Any]:
    if find_spec("casacore") is None:
        raise BayesCalError(
            f"{path} is a CASA table, which needs python-casacore; run pip install python-casacore"
        )
    from casacore.tables import table

    with reading(path, "a CASA component list"), table(str(path), ack=False) as listed:
        if (kind := listed.info()["type"]) != "Component List":
            raise BayesCalError(f"{path}: a CASA table of type {kind!r}; give a component list")
        if not listed.nrows():
            raise BayesCalError(f"{path}: the component list is empty; check the file")
        found = {
            name: listed.getcol(name) for name in (*_READABLE, *_NUMBERS, "Flux_Unit", "Label")
        }
        for name in _LISTS:
            cells = listed.getvarcol(name).values()
            found[name] = [np.ravel(each) if np.ndim(each) else [] for each in cells]
    return found


def _padded(cells: list[Floats], least: int) -> Floats:
    table = np.zeros((len(cells), max(least, *map(len, cells))))
    for row, cell in zip(table, cells, strict=True):
        row[: len(cell)] = cell
    return table
