"""The drawn sky as the instrument sees it: the slow part of a simulation, which can be reused."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.simulate.emission import DrawnMap, DrawnSources, draw_maps, draw_sources
from bayescal_ns.simulate.instrument import Instrument, make_instrument
from bayescal_ns.simulate.scenario import Scenario
from bayescal_ns.simulate.streams import stream
from bayescal_ns.sky.beam_choice import make_beam
from bayescal_ns.sky.beams import Beam
from bayescal_ns.sky.geometry import jansky_per_kelvin, pixel_directions, rotations
from bayescal_ns.sky.response import sum_fringes, visible_chunks

_KNOWN, _MISSING, _SIGNAL = _LAYERS = range(3)


@dataclass(frozen=True)
class TrueSky:
    """The sky, and its noiseless visibilities in Jy as (polarisation, time, frequency, group).

    Parameters
    ----------
    scenario, instrument
        What it was drawn from, and the telescope that saw it.
    reference_hz
        The frequency of the maps' temperatures and the sources' fluxes.
    maps, sources
        The diffuse components, and the point sources if the scenario has any.
    known, missing, signal
        The visibilities of the known sky, the missing sky and the 21 cm-like signal.
    notes
        What the user should know about the beam file.
    """

    scenario: Scenario
    instrument: Instrument
    reference_hz: float
    maps: tuple[DrawnMap, ...]
    sources: DrawnSources | None
    known: Complexes
    missing: Complexes
    signal: Complexes
    notes: tuple[str, ...]

    def diffuse_map(self, missing: bool) -> Floats:
        """Return kelvin at the reference frequency, on the finest grid drawn."""
        import healpy

        nside = max((each.nside for each in self.maps), default=1)
        parts = (each.missing_k if missing else each.known_k for each in self.maps)
        return sum((healpy.ud_grade(part, nside) for part in parts), np.zeros(12 * nside**2))


def observe_sky(scenario: Scenario) -> TrueSky:
    """Draw the sky, and compute its visibilities once for each redundant group."""
    instrument = make_instrument(scenario)
    sky, freqs_hz = scenario.sky, instrument.freqs_hz
    reference_hz = 1e6 * sky.reference_mhz if sky.reference_mhz else float(freqs_hz.mean())
    log_ratio = np.log(freqs_hz / reference_hz)
    beams = [make_beam(scenario.beam, instrument.array, span) for span in instrument.spans]
    if scenario.beam.path is None:
        beams = beams[:1]  # an analytic beam is the same in both polarisations
    total = np.zeros((len(_LAYERS), *instrument.shape(len(instrument.baselines.vectors))), complex)

    maps = draw_maps(sky, scenario.seed)
    signals = {}
    if scenario.signal is not None:
        shape = (len(freqs_hz), 12 * scenario.signal.nside**2)
        draw = stream(scenario.seed, "signal").standard_normal(shape)
        signals[scenario.signal.nside] = 1e-3 * scenario.signal.rms_mk * draw
    for nside in sorted({each.nside for each in maps} | set(signals)):
        on_grid = [each for each in maps if each.nside == nside]
        to_jansky = jansky_per_kelvin(freqs_hz, nside)
        flux = partial(_pixel_flux, on_grid, signals.get(nside), log_ratio, to_jansky)
        total += _visibilities(instrument, beams, pixel_directions(nside), flux)

    sources = None
    if sky.sources is not None:
        sources = draw_sources(sky.sources, sky.completeness, scenario.seed)
        flux = partial(_source_flux, sources, log_ratio)
        total += _visibilities(instrument, beams, sources.directions, flux)
    return TrueSky(
        scenario=scenario,
        instrument=instrument,
        reference_hz=reference_hz,
        maps=maps,
        sources=sources,
        known=total[_KNOWN],
        missing=total[_MISSING],
        signal=total[_SIGNAL],
        notes=tuple(dict.fromkeys(note for beam in beams for note in beam.notes)),
    )


def _pixel_flux(
    maps: Sequence[DrawnMap],
    signal_k: Floats | None,
    log_ratio: Floats,
    to_jansky: Floats,
    pixels: Ints,
) -> Floats:
    kelvin = np.zeros((len(log_ratio), len(_LAYERS), len(pixels)))
    for each in maps:
        spectrum = np.exp(-np.outer(log_ratio, each.beta[pixels]))
        kelvin[:, _KNOWN] += spectrum * each.known_k[pixels]
        kelvin[:, _MISSING] += spectrum * each.missing_k[pixels]
    if signal_k is not None:
        kelvin[:, _SIGNAL] = signal_k[:, pixels]
    return kelvin * to_jansky[:, None, None]


def _source_flux(sources: DrawnSources, log_ratio: Floats, indices: Ints) -> Floats:
    spectrum = np.exp(-np.outer(log_ratio, sources.alpha[indices]))
    flux = np.zeros((len(log_ratio), len(_LAYERS), len(indices)))
    flux[:, _KNOWN] = spectrum * sources.known_jy[indices]
    flux[:, _MISSING] = spectrum * (sources.true_jy[indices] - sources.known_jy[indices])
    return flux


def _visibilities(
    instrument: Instrument,
    beams: Sequence[Beam],
    directions: Floats,
    flux: Callable[[Ints], Floats],
) -> Complexes:
    """Return (layer, beam, time, frequency, group), from fluxes (frequency, layer, direction)."""
    span, vectors = instrument.spans[0], instrument.baselines.vectors
    n_freq = len(span.freqs_hz)
    total = np.zeros((len(span.lsts), n_freq, len(beams) * len(_LAYERS), len(vectors)), complex)
    for time, rotation in enumerate(rotations(instrument.array, span)):
        for indices, enu in visible_chunks(directions, rotation, span, time):
            layers = flux(indices)
            seen = [layers * beam.power(enu, span.freqs_hz)[:, None] for beam in beams]
            total[time] += sum_fringes(np.concatenate(seen, axis=1), enu, vectors, span.freqs_hz)
    by_beam = total.reshape(-1, n_freq, len(beams), len(_LAYERS), len(vectors))
    return by_beam.transpose(3, 2, 0, 1, 4)
