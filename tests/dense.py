"""The oracle: one dense Gaussian on the raw visibilities, with a column for every pixel."""

import healpy
import numpy as np
from scipy.constants import Boltzmann, speed_of_light
from scipy.special import j1
from scipy.stats import multivariate_normal

from bayescal_ns.sky.geometry import rotations


def stacked(values):
    return np.concatenate([values.real, values.imag])


class Dense:
    def __init__(self, observation, problem, diameter_m=14.0):
        self.observation, self.problem, self.diameter_m = observation, problem, diameter_m
        modelled = observation.model_good & observation.in_fit
        self.used = observation.good & modelled[..., observation.group]
        self.time, self.channel, self.baseline = np.nonzero(self.used)
        self.group = observation.group[self.baseline]
        self.freqs = observation.span.freqs_hz[self.channel]
        self.x = self.freqs / problem.data.field.reference_hz
        self.nside = problem.data.field.nside
        self.pixels = np.array(healpy.pix2vec(self.nside, np.arange(12 * self.nside**2))).T

    def per_jansky(self, directions, time=None, freqs=None, group=None, wider=1.0):
        """The visibility of 1 Jy, as (sample, direction)."""
        time, freqs, group = (
            (self.time, self.freqs, self.group) if time is None else (time, freqs, group)
        )
        turns = rotations(self.observation.array, self.observation.span)
        enu = np.einsum("tij,pj->tpi", turns, directions)[time]
        wavenumber = 2 * np.pi * freqs[:, None] / speed_of_light
        zenith_angle = np.arctan2(np.hypot(enu[..., 0], enu[..., 1]), enu[..., 2])
        radius = wavenumber * self.diameter_m / 2 * np.sin(zenith_angle / wider)
        beam = (2 * j1(radius) / radius) ** 2 * (enu[..., 2] > 0)
        path = np.einsum("spi,si->sp", enu, self.observation.vectors[group])
        return beam * np.exp(1j * wavenumber * path)

    def jansky_per_kelvin(self, freqs):
        return 2e26 * Boltzmann * (freqs / speed_of_light) ** 2 * healpy.nside2pixarea(self.nside)

    def per_kelvin(self, beta):
        """T: the visibility of 1 K at ν₀ in each pixel."""
        spectrum = self.jansky_per_kelvin(self.freqs) * self.x**-beta
        return spectrum[:, None] * self.per_jansky(self.pixels)

    def gains(self, theta):
        """G for each sample, built from antenna gains."""
        problem, calibration = self.problem, self.problem.data.calibration
        curves = np.einsum("tj,cjf->tfc", problem.gains.time, theta.reshape(problem.gains.shape))
        count = calibration.basis.amplitude.shape[1]
        amplitude, phase = curves[..., :count], curves[..., count:]
        amplitude = np.log(amplitude) if problem.gains.linear else amplitude
        positions = calibration.basis.phase[:, : phase.shape[-1]]
        logs = amplitude @ calibration.basis.amplitude.T + 1j * phase @ positions.T
        antenna = (calibration.relative * np.exp(logs))[self.time, self.channel]
        p, q = self.observation.pairs[self.baseline].T
        rows = np.arange(len(p))
        return antenna[rows, p] * antenna[rows, q].conj()

    def moments(self, theta, columns, scale=1.0, scales_with_gain=False, receiver=0.0):
        """The residual, the response to unit normal amplitudes, and the whole covariance."""
        gains, observation = self.gains(theta), self.observation
        model = observation.model[self.time, self.channel, self.group]
        variance = scale**2 * observation.variance[self.used]
        variance = variance * (np.abs(gains) ** 2 if scales_with_gain else 1) + receiver**2
        response = stacked(gains[:, None] * columns)
        covariance = np.diag(np.tile(variance, 2) / 2) + response @ response.T
        return stacked(observation.visibilities[self.used] - gains * model), response, covariance

    def log_likelihood(self, theta, columns=None, **noise):
        columns = np.zeros((len(self.time), 0)) if columns is None else columns
        residual, _, covariance = self.moments(theta, columns, **noise)
        return multivariate_normal(cov=covariance).logpdf(residual)
