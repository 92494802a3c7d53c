"""The counts that set a fit's cost. Headers give them all, and none builds anything large."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Floats, Ints
from bayescal_ns.config.competitor import Competitor
from bayescal_ns.config.load import Config
from bayescal_ns.likelihood.local.kernel import Neighbourhood
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.plugins import Curves
from bayescal_ns.problem.hypers import Hypers
from bayescal_ns.problem.pooling import local_nside, neighbourhood_of, pool_by_vector
from bayescal_ns.sky import geometry
from bayescal_ns.sky.beam_choice import make_beam
from bayescal_ns.sky.beams import Beam
from bayescal_ns.units import SECONDS_PER_DAY

_TILTS = 2
_TYPICAL_REFLECTION_NS = 500.0
"""Only the data show which cables reflect, so each is allowed one."""
_TEMPLATES_OF_A_TERM = 3
"""The shipped error terms have three or four, or one for each source that is found."""


@dataclass(frozen=True, eq=False)
class FitSize:
    config: Config
    array: Array
    span: Span
    beam: Beam
    n_read: int  # baselines, with those that only H uses
    vectors: Floats  # (group, 3), of those in the fit
    members: Ints  # (group,): their baselines
    pools: Floats | None = None  # (pool, 3), with the local covariance

    @classmethod
    def of(
        cls, config: Config, array: Array, span: Span, group: Ints, vectors: Floats, fitted: Ints
    ) -> "FitSize":
        """``group`` is that of each baseline, and ``fitted`` lists the groups in the fit."""
        beam, members = make_beam(config.beam, array, span), np.bincount(group)[fitted]
        return cls(config, array, span, beam, len(group), vectors[fitted], members)

    def as_local(self) -> "FitSize":
        pools = self.vectors
        if self.is_sky_mode:
            pools = pool_by_vector(self.vectors, self.span, self.config, self._aperture_m)[2]
        return replace(self, pools=pools)

    @property
    def is_sky_mode(self) -> bool:
        return self.config.calibration.mode == "sky"

    @property
    def n_freq(self) -> int:
        return len(self.span.freqs_hz)

    @property
    def n_time(self) -> int:
        return len(self.span.times_jd)

    @property
    def n_cells(self) -> int:
        return self.n_freq * self.n_time

    @property
    def n_rows(self) -> int:
        """Twins that may differ each keep a row."""
        are_apart = self.pools is not None and "baseline" in self.config.error_kinds
        return int(self.members.sum()) if are_apart else len(self.vectors)

    @cached_property
    def lengths_m(self) -> Floats:
        return np.linalg.norm(self.vectors, axis=1)

    @cached_property
    def _aperture_m(self) -> float:
        return self.beam.overlap_m(self.span.freqs_hz)

    @cached_property
    def _dense_nside(self) -> int:
        diameter = self.config.beam.diameter_m or self.array.diameter_m
        return geometry.default_nside(self.lengths_m.max(), diameter, self.span.freqs_hz[-1])

    @cached_property
    def neighbourhood(self) -> Neighbourhood:
        assert self.pools is not None
        count = self.config.sky.neighbours
        return neighbourhood_of(self.pools, self.span, self._aperture_m, count, self._dense_nside)

    @cached_property
    def nside(self) -> int:
        if self.config.sky.nside or self.pools is None or self.neighbourhood.is_complete:
            return self.config.sky.nside or self._dense_nside
        return local_nside(self.pools, self.array, self.span, self._aperture_m, self.neighbourhood)

    def with_channels(self, count: int) -> "FitSize":
        """Keep the highest, which cost most."""
        return replace(self, span=replace(self.span, freqs_hz=self.span.freqs_hz[-count:]))

    def with_integrations(self, count: int) -> "FitSize":
        span, pointing = self.span, self.span.pointing
        pointing = pointing and replace(pointing, directions=pointing.directions[:count])
        times, lsts = span.times_jd[:count], span.lsts[:count]
        return replace(self, span=replace(span, times_jd=times, lsts=lsts, pointing=pointing))

    def with_baselines(self, longest_m: float) -> "FitSize":
        kept, pools = self.lengths_m <= longest_m, self.pools
        if pools is not None:
            lengths = np.linalg.norm(pools, axis=1)
            pools = pools[lengths <= max(longest_m, lengths.min())]
        return replace(self, vectors=self.vectors[kept], members=self.members[kept], pools=pools)

    def with_nside(self, nside: int) -> "FitSize":
        return replace(self, config=replace(self.config, sky=replace(self.config.sky, nside=nside)))


@dataclass(frozen=True)
class ModelSize:
    n_curves: int
    n_theta: int  # the gain parameters, in channels
    n_modes: int  # and in the modes of their prior
    n_hyper: int  # about, since a sky prior's defaults come from the data
    n_likelihood_hyper: int  # those of them that are not the gain prior's
    has_sky: bool
    n_errors: int
    n_templates: int

    @classmethod
    def of(cls, size: FitSize, name: str) -> "ModelSize":
        """Ask the gain prior and the time model for their shapes, about gains of one."""
        competitor = size.config.competitors[name]
        hypers, times = Hypers(name, competitor), size.span.times_jd
        with hypers.at(hypers.centre) as central:
            # Copies, since a plug-in may cache what it is shown.
            prior, time_model = copy.copy(central.gain_prior), copy.copy(central.time_model)
            n_terms = np.shape(time_model.basis(SECONDS_PER_DAY * (times - times.mean())))[-1]
            amplitudes, phases = _unit_curves(size, competitor)
            n_curves = n_modes = n_steady = 0
            for curves, series in (
                (amplitudes, prior.amplitude(amplitudes)),
                (phases, prior.phase(phases)),
            ):
                own = min(np.shape(series.basis)[-1], size.n_freq)
                n_curves += len(curves.reference)
                n_modes += len(curves.reference) * own + size.n_freq * (series.common is not None)
                if series.drifting is not None:
                    n_steady += len(curves.reference) * (own - series.drifting)
                    n_steady += size.n_freq * (series.common is not None)
        n_terms, errors = min(n_terms, size.n_time), competitor.errors or ()
        n_hyper = len(competitor.hyperparameters) + len(competitor.sky_priors)
        return cls(
            n_curves=n_curves,
            n_theta=n_curves * n_terms * size.n_freq,
            n_modes=n_steady + (n_modes - n_steady) * n_terms,
            n_hyper=n_hyper,
            n_likelihood_hyper=n_hyper - int(hypers.of_parts("gain", "time").sum()),
            has_sky=bool(competitor.sky_priors),
            n_errors=len(errors),
            n_templates=_TEMPLATES_OF_A_TERM * sum(each.kind == "shared" for each in errors),
        )


def _unit_curves(size: FitSize, competitor: Competitor) -> tuple[Curves, Curves]:
    freqs_hz, numbers = size.span.freqs_hz, size.array.numbers
    if size.is_sky_mode:
        delays = np.full((len(numbers), 1), _TYPICAL_REFLECTION_NS)
        curves = Curves(
            freqs_hz,
            np.zeros((len(numbers), size.n_freq)),
            1.0,
            numbers,
            delays,
            antenna_names=size.array.names,
        )
        return curves, curves
    tilts = np.zeros((competitor.phase_gradients or _TILTS, size.n_freq))
    radian = float(1 / size.lengths_m.min())
    return Curves(freqs_hz, np.zeros((1, size.n_freq)), 1.0), Curves(freqs_hz, tilts, radian)
