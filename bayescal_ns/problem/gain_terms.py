"""What a model's gain prior and time model make of the gain parameters θ."""

from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Bools, Floats
from bayescal_ns.config.competitor import Model
from bayescal_ns.errors import BayesCalError
from bayescal_ns.inference.problem import LatentPrior
from bayescal_ns.likelihood.factors import block_diagonal
from bayescal_ns.likelihood.gains import GainMap
from bayescal_ns.plugins import Curves, Series
from bayescal_ns.problem.resolving import Resolver, checked

_TIME_PROBES = 200


class GainTerms(Resolver):
    @cached_property
    def n_phases(self) -> int:
        available = self.fit.calibration.basis.phase.shape[1]
        if (self.model.phase_gradients or 0) > available:
            raise BayesCalError(
                f"models.{self.name}.phase_gradients: the redundant groups leave only {available} "
                "gradients free, as the antennas lie in one plane or line; remove it"
            )
        return self.model.phase_gradients or available

    @cached_property
    def _amplitudes(self) -> Curves:
        return Curves(self.fit.field.freqs_hz, self.fit.calibration.reference_amplitude, 1.0)

    @cached_property
    def _phases(self) -> Curves:
        calibration = self.fit.calibration
        reference = calibration.reference_phase[: self.n_phases]
        return Curves(self.fit.field.freqs_hz, reference, calibration.basis.radian)

    def _time_basis(self, model: Model) -> Floats:
        source = f"the basis of {type(model.time_model).__name__}"
        return checked(model.time_model.basis(self._seconds), (len(self._seconds), -1), source)

    @cached_property
    def _seconds(self) -> Floats:
        times = self.fit.field.span.times_jd
        return 86400 * (times - (times[0] + times[-1]) / 2)

    @cached_property
    def gains(self) -> GainMap:
        """Its time terms span all that the time model can do, whatever its hyperparameters."""
        bases = []
        for h in np.random.default_rng(0).normal(size=(_TIME_PROBES, self.n_hyper)):
            with self._guard(h) as model:
                bases.append(self._time_basis(model))
        with self._guard(self.centre) as model:
            linear = model.gain_prior.amplitude(self._amplitudes).linear
        stacked = np.hstack(bases)
        vectors, strength, _ = np.linalg.svd(stacked - stacked.mean(axis=0), full_matrices=False)
        varying = vectors[:, strength > 1e-10 * np.abs(stacked).max()] * np.sqrt(len(stacked))
        time = np.column_stack([np.ones(len(stacked)), varying])
        phase = self.fit.phase_design[:, : self.n_phases]
        return GainMap(self.fit.amplitude_design, phase, time, self.fit.samples.shape[0], linear)

    @cached_property
    def prior_hypers(self) -> Bools:
        parts = [hyper.part for hyper in self.model.hyperparameters]
        return np.array([part in ("gain", "time") for part in parts], dtype=bool)

    def prior(self, h: Floats) -> LatentPrior:
        gains = self.gains
        with self._guard(h) as model:
            weights = self._time_basis(model)
            time = gains.time.T @ weights / len(gains.time)
            if np.abs(gains.time @ time - weights).max() > 1e-7 * np.abs(weights).max():
                raise BayesCalError(
                    "the time model takes a shape that is rare in its prior; widen that"
                )
            prior = model.gain_prior
            pairs = (
                (prior.amplitude(self._amplitudes), self._amplitudes),
                (prior.phase(self._phases), self._phases),
            )
            if pairs[0][0].linear != gains.linear:
                raise BayesCalError("the amplitude is linear at some values only; keep to one form")
            source = f"the Series of {type(prior).__name__}"
            parts = [self._spread(series, curves, time, source) for series, curves in pairs]
        (means, blocks, uniform) = zip(*parts, strict=True)
        basis = np.zeros(np.add(blocks[0].shape, blocks[1].shape))
        rows, columns = blocks[0].shape
        basis[:rows, :columns], basis[rows:, columns:] = blocks
        return LatentPrior(np.concatenate(means), basis, np.concatenate(uniform))

    @staticmethod
    def _spread(
        series: Series, curves: Curves, time: Floats, source: str
    ) -> tuple[Floats, Floats, Bools]:
        """Lay one series out over its curves and the time terms."""
        n_curves, n_freq = curves.reference.shape
        mean = np.zeros((n_curves, len(time), n_freq))
        mean[:, 0] = series.mean
        basis = checked(series.basis, (n_freq, -1), f"the basis in {source}")
        block = (time[:, None, :, None] * basis[None, :, None, :]).reshape(len(time) * n_freq, -1)
        blocks = block_diagonal(np.broadcast_to(block, (n_curves, *block.shape)))
        mean = checked(mean.ravel(), (-1,), f"the mean in {source}")
        return mean, blocks, np.full(blocks.shape[1], series.uniform)

    def starts(self) -> list[Floats]:
        theta = np.zeros(self.gains.shape)
        amplitude = self._amplitudes.reference
        theta[:, 0] = np.vstack(
            [np.exp(amplitude) if self.gains.linear else amplitude, self._phases.reference]
        )
        return [theta.ravel()]

    def equivalent(self, first: Floats, second: Floats) -> bool:
        """Tip-tilt phases alias on a lattice, and only one cell is counted."""
        (a, phase), (b, other) = self.gains.log_gains(first), self.gains.log_gains(second)
        return bool(np.hypot(a - b, 2 * np.sin((phase - other) / 2)).mean() < 0.05)
