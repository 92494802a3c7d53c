"""The missing sky: what a competitor's spectrum and one of its sky priors add to the covariance."""

from dataclasses import replace

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.config.competitor import Competitor
from bayescal_ns.errors import BayesCalError
from bayescal_ns.likelihood.structures import PerPool
from bayescal_ns.plugins import Pattern, PixelErrors, Spectrum
from bayescal_ns.problem.data import FitData
from bayescal_ns.problem.hypers import Hypers, checked
from bayescal_ns.problem.terms.kernels import SkyKernel
from bayescal_ns.sky.field import SkyField
from bayescal_ns.sky.patterns import digest

_EIGH_FLOPS = 10
"""For each cube of a matrix's size."""


class MissingSky:
    """K = T Σ Tᵀ for the prior's pattern Σ, and M = Σ_maps amplitude² ⟨T(ν) T(ν′)⟩."""

    def __init__(self, data: FitData, hypers: Hypers, part: str) -> None:
        self._data, self._hypers, self._part = data, hypers, part
        self._wavelengths, self._n_maps = (
            data.field.baseline_wavelengths,
            count_maps(hypers, data.field),
        )
        self._central = self._new_pattern(hypers.centre)
        sampled = hypers.competitor.hyperparameters
        options = {hyper.option for hyper in sampled if hyper.part == part}
        needed = {(part, option) for option in options if self._pattern_needs(option)}
        self.kernel_hypers = np.array([(h.part, h.option) in needed for h in sampled], bool)
        self._pattern_varies = bool(needed)
        self.is_reshaped = self.angular_rms(hypers.centre) is not None
        if self.is_reshaped:
            self.kernel_hypers = hypers.of_parts(part, "spectrum")
        if data.neighbourhood:
            self._require_local()

    def _require_local(self) -> None:
        """Refuse a prior that the local covariance cannot hold."""
        pattern = self._central[1]
        if self._pattern_varies or not isinstance(pattern, PixelErrors):
            prior = type(self._hypers.competitor.parts[self._part]).__name__
            cause = (
                "changes with a sampled number"
                if self._pattern_varies
                else "ties distant baselines together"
            )
            raise BayesCalError(
                f"models.{self._hypers.name}.sky_prior: the pattern of {prior} {cause}, so it does "
                'not scale to the local covariance; use "red" or "image", or set sky.covariance = '
                '"dense" on fewer baselines'
            )

    def _pattern_needs(self, option: str) -> bool:
        """Withhold a sampled number, and see whether ``pattern`` can do without it.

        Comparing the patterns at a few values would miss a narrow threshold.
        """
        # A fresh copy: one whose ``pattern`` has run may have cached what it made of the number.
        hypers = self._hypers
        prior = hypers.competitor.at(hypers.values(hypers.centre)).parts[self._part]
        vars(prior)[option] = getattr(hypers.competitor.parts[self._part], option)
        try:
            return digest(prior.pattern(self._data.field)) != self._central[0]
        except Exception:
            return True

    def pattern(self, h: Floats) -> tuple[str, Pattern]:
        """Return the pattern's digest, and the pattern."""
        return self._new_pattern(h) if self._pattern_varies else self._central

    def _new_pattern(self, h: Floats) -> tuple[str, Pattern]:
        with self._hypers.at(h) as competitor:
            pattern = competitor.parts[self._part].pattern(self._data.field)
            return digest(pattern), pattern

    def kernel(self, h: Floats) -> SkyKernel:
        key, pattern = self.pattern(h)
        with self._hypers.at(h):
            return self._data.kernels.of(pattern, key)

    def kernel_flops(self, h: Floats) -> float:
        """Return the cost of the dense kernel at new hyperparameters, where they change it."""
        n_freq, n_rows, rank = self.kernel(h).modes.vectors.shape
        summing = (n_freq * n_rows) ** 2 * len(self._data.field.directions) / 2
        diagonalising = 3 * n_freq * n_rows * rank**2 + _EIGH_FLOPS * rank**3
        if self._pattern_varies:
            return summing + diagonalising
        return diagonalising if self.is_reshaped else 0.0

    def spectral(self, h: Floats) -> Floats:
        """Return M, over ν₀ followed by the channels."""
        return self._by_map(h).sum(axis=0)

    def covariances(self, h: Floats) -> list[PerPool]:
        """With an angular spectrum D, each of its parts gives (D K D) ∘ M."""
        if not self.is_reshaped:
            return [PerPool(self.kernel(h), self.spectral(h)[1:, 1:])]
        kernel, rms, maps = self.kernel(h), self.angular_rms(h), self._by_map(h)[:, 1:, 1:]
        assert rms is not None
        spectra = maps if len(rms) == len(maps) else [maps.sum(axis=0)] * len(rms)
        pairs = zip(rms, spectra, strict=True)
        return [PerPool(kernel, spectral, scale) for scale, spectral in pairs]

    def angular_rms(self, h: Floats) -> Floats | None:
        wavelengths, n_maps = self._wavelengths, self._n_maps
        with self._hypers.at(h) as competitor:
            prior = competitor.parts[self._part]
            if (rms := prior.angular_rms(wavelengths, n_maps)) is None:
                return None
            n_parts = len(rms) if 1 in (len(rms), n_maps) else n_maps
            shape = (n_parts, *wavelengths.shape)
            return checked(rms, shape, f"the angular_rms of {type(prior).__name__}")

    def _by_map(self, h: Floats) -> Floats:
        with self._hypers.at(h) as competitor:
            prior = competitor.parts[self._part]
            spectrum = competitor.spectrum if prior.follows_spectrum else None
            maps = _map_covariances(spectrum, self._data.field)
            source = f"the amplitude of {type(prior).__name__}"
            rms = checked(np.atleast_1d(prior.amplitude()), (-1,), source)
            if len(rms) not in (1, len(maps)):
                raise BayesCalError(
                    f"{source} has {len(rms)} entries, but the spectrum has {len(maps)} "
                    "map(s); give one number, or one for each map"
                )
        return rms[:, None, None] ** 2 * maps


def _map_covariances(spectrum: Spectrum | None, field: SkyField) -> Floats:
    """Return each map's covariance over ν₀ followed by the channels."""
    x = np.concatenate([[1.0], field.freqs_hz / field.reference_hz])
    if spectrum is None:
        return np.ones((1, len(x), len(x)))
    source = f"the output of {type(spectrum).__name__}"
    return checked(spectrum.covariances(x), (-1, len(x), len(x)), source)


def count_maps(hypers: Hypers, field: SkyField) -> int:
    with hypers.at(hypers.centre) as competitor:
        return len(_map_covariances(competitor.spectrum, field))


def with_sky_defaults(hypers: Hypers, field: SkyField) -> Competitor:
    """Return the competitor with those options filled in whose defaults depend on the fit."""
    n_maps = count_maps(hypers, field)
    with hypers.at(hypers.centre):
        priors = (prior.with_defaults(field, n_maps) for prior in hypers.competitor.sky_priors)
        return replace(hypers.competitor, sky_priors=tuple(priors))
