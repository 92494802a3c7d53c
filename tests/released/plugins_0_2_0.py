"""Plug-ins as a user of release 0.2.0 could write them. Never adapt these to a later release."""

from pathlib import Path

import numpy as np

from bayescal_ns.plugins import ErrorTerm, GainPrior, PixelErrors, Series, SkyPrior, TimeModel


class Steep(SkyPrior):
    path: Path

    def pattern(self, field):
        assert field.read_map(self.path, "icrs", kelvin=False).shape == (len(field.directions),)
        return PixelErrors(0.1 * field.read_map(self.path, "icrs", kelvin=True).std())

    def angular_rms(self, wavelengths, n_maps):
        assert (wavelengths.ndim, n_maps) == (2, 1)
        return np.array([10 / wavelengths, np.ones_like(wavelengths)])


class Crosstalk(ErrorTerm):
    """Reads all that a field offers, and checks its shape."""

    size_jy: float = 1.0
    price: float = 0.0

    def pattern(self, field):
        channels, _, rows = shape = field.model.shape
        assert (len(field.freqs_hz), len(field.baseline_m)) == (channels, rows)
        assert field.sky_rms.shape == (channels, rows)
        assert field.sidelobe_parts.shape[1:] == shape
        assert field.beam_slopes.shape == (4, *shape)
        outside = field.outside_sources
        assert outside.templates.shape[1:] == shape
        assert outside.log_prior <= 0
        assert all(isinstance(each, str) for each in outside.descriptions)
        return np.multiply.outer([1, 1j], np.ones(shape))

    def amplitude(self):
        return self.size_jy

    def log_prior(self, field):
        return -self.price

    def notes(self, field):
        return [f"crosstalk on {len(field.baseline_m)} rows"]


class Dented(ErrorTerm):
    kind = "baseline"

    def pattern(self, field):
        return 0.01 * field.sky_rms

    def gain_error(self):
        return 0.25


class Grainy(ErrorTerm):
    size: float = 0.1
    kind = "sample"

    def pattern(self, field):
        return np.ones(field.model.shape)

    def amplitude(self):
        return self.size


class Absent(ErrorTerm):
    size: float = 1.0

    def pattern(self, field):
        return np.zeros((1, *field.model.shape), complex)

    def amplitude(self):
        return self.size


class EachAntenna(GainPrior):
    """Reads all that the curves offer in sky mode, and uses all that a series takes."""

    price: float = 0.0

    def amplitude(self, curves):
        return Series(
            curves.reference,
            self._basis(curves),
            common=0.1 * np.eye(len(curves.freqs_hz)),
            log_prior=curves.reflections_log_prior - self.price,
            drifting=1,
        )

    def phase(self, curves):
        return Series(curves.reference, self._basis(curves), drifting=2)

    def _basis(self, curves):
        assert len(curves.antennas) == len(curves.reflections_ns) == len(curves.reference)
        assert curves.reflections_ns.ndim == 2
        assert curves.is_faint in (True, False)
        terms = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(curves.freqs_hz)), 2)
        return np.multiply.outer(0.3 + 0.01 * curves.antennas, curves.unit * terms)


class DriftingPhases(TimeModel):
    """Only the phases change."""

    def basis(self, seconds):
        return np.column_stack([np.ones_like(seconds), np.zeros_like(seconds)])

    def phase_basis(self, seconds):
        return np.column_stack([np.ones_like(seconds), seconds / 3600])
