"""From an observation to everything about its gains that is settled before a model is fitted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescal_ns.arrays import Bools, Complexes, Floats
from bayescal_ns.calibration import raw_noise
from bayescal_ns.calibration.auto_ripple import auto_ripple, confirmed
from bayescal_ns.calibration.basis import ideal_positions, redundant_basis, sky_basis
from bayescal_ns.calibration.files.given import match_gains
from bayescal_ns.calibration.flagging import dead, faults, outliers
from bayescal_ns.calibration.flagging.flags import blank, flag, flag_model, require_usable, usable
from bayescal_ns.calibration.flagging.loud import loud_baselines
from bayescal_ns.calibration.flagging.screening import Screen
from bayescal_ns.calibration.heights import without_heights
from bayescal_ns.calibration.network import Network, ever, group_averages
from bayescal_ns.calibration.reflections import find_reflections
from bayescal_ns.calibration.relative.solve import require_redundancy, solve_relative
from bayescal_ns.calibration.start.projection import gauge_notes, redundant_reference, sky_reference
from bayescal_ns.calibration.start.reference import Reference, ReferenceFit
from bayescal_ns.calibration.types import Calibration, GainBasis, GivenGains, Reflections
from bayescal_ns.config.sections import CalibrationSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.types import Observation

_POOR_REDUNDANCY = 5.0
"""The reduced χ² that earns a note: residuals of over twice the stated noise."""

_MOST_REFITS = 8
"""Each takes the faults within a factor of four of the worst that is left."""


@dataclass(frozen=True)
class _Relative:
    """H from any source, and the observation with the flags that it brings."""

    observation: Observation
    settings: CalibrationSettings
    gains: Complexes
    good: Bools
    antenna_notes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    reduced_chi2: float | None = None
    unexplained: float = 0.0

    @cached_property
    def basis(self) -> GainBasis:
        observation, tolerance = self.observation, self.settings.redundancy_tolerance_m
        if self.settings.mode == "sky":
            return sky_basis(observation)
        return redundant_basis(observation, ideal_positions(observation, tolerance), tolerance)

    @property
    def absolute(self) -> Complexes:
        """The reference's factor on H, as (frequency, antenna)."""
        basis, reference = self.basis, self.reference
        return np.exp(basis.amplitude @ reference.amplitude + 1j * basis.phase @ reference.phase).T

    @cached_property
    def reference(self) -> Reference:
        return _find_reference(self, self.basis, self.settings)


def prepare(
    observation: Observation, settings: CalibrationSettings, reflections: Reflections | None = None
) -> tuple[Observation, Calibration]:
    """Flag outliers and faults, settle H, and find the reference and any cable reflections.

    Reflections that are given are not searched for.
    In the observation that is returned, every good sample has a good H on both its antennas.
    """
    require_usable(observation)
    if not observation.noise_in_jy:
        return _prepare_raw(observation, settings, reflections)

    def at(gain_power: Floats) -> tuple[Observation, Calibration]:
        raw = raw_noise.in_raw_units(observation, gain_power)
        flagged, calibration = _prepare_raw(raw, settings, reflections)
        stated = np.where(flagged.good, observation.variance, 1)
        flagged = replace(flagged, variance=stated, noise_in_jy=True)
        return flagged, replace(calibration, noise_gain_power=gain_power)

    flagged, calibration = at(raw_noise.typical_gain_power(observation))
    if calibration.solved:
        # The weights and errors of H need each antenna's and channel's own gain.
        return at(raw_noise.solved_gain_power(flagged, calibration))
    return flagged, calibration


def _prepare_raw(
    observation: Observation, settings: CalibrationSettings, reflections: Reflections | None
) -> tuple[Observation, Calibration]:
    original, sky = observation, settings.mode == "sky"
    network = Network.of(observation)
    given = None
    if settings.relative_gains is not None:
        given = match_gains(settings.relative_gains, "relative_gains", observation)
        observation = flag(observation, ~network.both(given.good), "no relative gain")
        require_usable(observation)
        given = without_heights(given, observation, settings.redundancy_tolerance_m)
    notes: tuple[str, ...] = ()
    if settings.flag_outliers:
        observation, notes = _flag_antennas(observation, network)

    relative = _settle_relative(observation, settings, given)
    notes += relative.antenna_notes
    if settings.flag_outliers:
        observation = relative.observation
        bad, bad_model = _find_interference(relative, sky)
        if bad_model.any():
            observation = flag_model(observation, bad_model)
            count = np.count_nonzero(bad_model & original.model_good)
            notes += (f"{count} samples of the model look like interference, and are not used",)
        if bad.any() or bad_model.any():
            # Solved again, because interference pulls on the gauge of every other cell.
            relative = _settle_relative(flag(observation, bad, "interference"), settings, given)
            notes += relative.antenna_notes
        relative, found = _without_faults(relative, settings, given)
        notes += (*faults.describe(found, observation), *relative.antenna_notes)

    observation, flag_notes = relative.observation, notes
    require_redundancy(observation, relative.unexplained)
    basis, reference = relative.basis, relative.reference
    if given is not None:
        notes += given.notes + gauge_notes(observation, basis, given)
    ripple = None
    if reflections is None and sky:
        part = _fitted_part(observation)[0]
        if settings.ripple_from_autos and settings.reference_gains is not None:
            notes += ("ripple_from_autos is not used, as the reference_gains hold their own",)
        elif settings.ripple_from_autos:
            ripple = auto_ripple(part, reference.gains)
            reference = Reference(
                reference.amplitude + ripple.log_gains.real.T,
                reference.phase + ripple.log_gains.imag.T,
                (*reference.notes, ripple.note),
            )
        # One that the ripple holds already is not found again, as a fit would only add its noise.
        reflections = find_reflections(part, reference.gains)
        if ripple is not None:
            if ripple.log_gains.any():
                reflections = confirmed(reflections, part, reference.gains)
            reflections = replace(reflections, log_prior=reflections.log_prior + ripple.log_prior)
    calibration = Calibration(
        basis=basis,
        relative=relative.gains,
        relative_good=relative.good,
        reference_amplitude=reference.amplitude,
        reference_phase=reference.phase,
        solved=not sky and given is None,
        notes=tuple(dict.fromkeys(notes + relative.notes + reference.notes)),
        flag_notes=flag_notes,
        ripple=ripple,
        as_read=original.good,
        redundant_chi2=relative.reduced_chi2,
        reflections=reflections or Reflections(np.zeros((network.n_antennas, 0))),
    )
    return blank(observation, original.good), calibration


def _without_faults(
    relative: _Relative, settings: CalibrationSettings, given: GivenGains | None
) -> tuple[_Relative, list[faults.Fault]]:
    """Flag the worst cells, antennas or baselines and solve again, until none stands out."""
    sky = settings.mode == "sky"
    found: list[faults.Fault] = []
    for _ in range(_MOST_REFITS):
        observation = relative.observation
        gains = relative.reference.gains[None] if sky else relative.gains
        screen = Screen(observation, gains, sky, steady=sky or given is not None)
        residuals = screen.residuals()
        fitted = residuals.gains if sky else residuals.gains * relative.absolute
        if not (worst := faults.find_faults(observation, residuals, fitted)):
            break
        found += worst
        for fault in worst:
            if given is not None and fault.antenna is not None:
                given = replace(given, good=given.good.copy())
                given.good[fault.cells, fault.antenna] = False
        try:
            relative = _settle_relative(faults.flag_faults(observation, worst), settings, given)
        except BayesCalError as error:
            names = ", ".join(dict.fromkeys(fault.name for fault in found))
            raise type(error)(f"{error} (after flagging {names} for their χ²)") from None
    return relative, found


def _listed(observation: Observation, antennas: Bools, fault: str) -> tuple[str, ...]:
    names = ", ".join(np.array(observation.array.names)[antennas])
    return (f"flagged antennas {fault}: {names}",) if names else ()


def _flag_antennas(
    observation: Observation, network: Network
) -> tuple[Observation, tuple[str, ...]]:
    silent = dead.dead_antennas(observation, network)
    observation = flag(observation, ~network.both(~silent), "dead antenna")
    if observation.autos is not None:
        hit = outliers.auto_spikes(np.where(silent, np.nan, observation.autos))
        observation = flag(observation, ~network.both(~hit), "interference")
    loud = loud_baselines(observation)
    notes = _listed(observation, silent, "that hold only noise")
    return faults.flag_faults(observation, loud), (*notes, *faults.describe(loud, observation))


def _settle_relative(
    observation: Observation, settings: CalibrationSettings, given: GivenGains | None
) -> _Relative:
    require_usable(observation)
    network = Network.of(observation)
    live = network.live(observation.good)
    if given is not None:
        good = given.good & live
        return _Relative(observation, settings, np.where(good, given.gains, 1), good)
    if settings.mode == "sky":
        fitted = network.live(usable(observation))
        notes = _listed(observation, live & ~fitted, "with no modelled baseline within baseline_m")
        observation = flag(observation, ~network.both(fitted), "antenna outside the fit")
        good = np.stack([network.by_antenna(at_time) > 0 for at_time in observation.good])
        return _Relative(observation, settings, np.ones(good.shape, complex), good, notes)

    solution = solve_relative(observation, settings.redundancy_tolerance_m)
    if not (settings.flag_outliers and solution.good.any()):
        require_redundancy(observation, solution.unexplained)
    tied = ever(solution.redundant)
    for bad, cause in (
        (~network.both(tied), "no redundant baseline"),
        (~solution.rigid[..., None], "too little redundancy left"),
        (~network.both(solution.redundant), "no redundant baseline"),
        (~solution.determined[..., None], "relative gains undetermined"),
    ):
        observation = flag(observation, bad, cause)
    require_usable(observation)
    cells = solution.good.any(axis=2)
    reduced = float(solution.chi2[cells].sum() / solution.freedom[cells].sum())
    untied = _listed(observation, live & ~tied, "that redundancy does not tie to the others")
    notes = solution.notes
    if reduced > _POOR_REDUNDANCY:
        notes += (
            f"the redundant fit has a reduced χ² of {reduced:.3g}; the noise is understated or the "
            "array is not redundant, so sample a noise scale, and check the antenna positions",
        )
    gains, good = solution.gains, solution.good
    return _Relative(
        observation, settings, gains, good, untied, notes, reduced, solution.unexplained
    )


def _fitted_part(observation: Observation) -> tuple[Observation, Bools]:
    """Return only the groups within ``baseline_m``, and which baselines those are."""
    groups = observation.in_fit
    baselines = groups[observation.group]
    if groups.all():
        return observation, baselines
    part = replace(
        observation,
        pairs=observation.pairs[baselines],
        group=(np.cumsum(groups) - 1)[observation.group[baselines]],
        vectors=observation.vectors[groups],
        in_fit=groups[groups],
        visibilities=observation.visibilities[..., baselines],
        good=observation.good[..., baselines],
        variance=observation.variance[..., baselines],
        model=observation.model[..., groups],
        model_good=observation.model_good[..., groups],
    )
    return part, baselines


def _find_interference(relative: _Relative, sky: bool) -> tuple[Bools, Bools]:
    """Return the bad samples of the data and of the model."""
    observation = relative.observation
    if not sky:
        groups, bad_model = outliers.visibility_spikes(observation, relative.gains, sky)
        bad = outliers.redundancy_outliers(observation, relative.gains)
        bad |= groups.take(observation.group, axis=2)
        return bad, bad_model
    # The other baselines play no part in sky mode, and may be far more numerous.
    part, baselines = _fitted_part(observation)
    groups, model_groups = outliers.visibility_spikes(part, relative.gains, sky)
    bad, bad_model = np.zeros_like(observation.good), np.zeros_like(observation.model_good)
    bad[..., baselines] = groups.take(part.group, axis=2)
    bad[groups.all(axis=2)] = True
    bad_model[..., observation.in_fit] = model_groups
    return bad, bad_model


def _find_reference(
    relative: _Relative, basis: GainBasis, settings: CalibrationSettings
) -> Reference:
    observation, sky = relative.observation, settings.mode == "sky"
    part = _fitted_part(observation)[0] if sky else observation
    fitted = ReferenceFit(part, basis, *group_averages(part, relative.gains), sky).solve()
    if settings.reference_gains is None:
        return fitted
    given = match_gains(settings.reference_gains, "reference_gains", observation, any_time=True)
    if sky:
        reference = sky_reference(observation, given, fitted)
    else:
        reference = redundant_reference(observation, basis, given, relative.gains, relative.good)
    return replace(reference, notes=fitted.notes + reference.notes)
