from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from toy_arrays import (
    SPACING,
    full_gains,
    gain_errors,
    grid,
    hexagon,
    rms,
    scattered,
    simulate,
    touching,
    without,
)

from bayescal_ns.calibration.network import group_averages
from bayescal_ns.calibration.prepare import prepare
from bayescal_ns.calibration.relative.leverage import absorbed_freedom
from bayescal_ns.calibration.relative.solve import solve_relative
from bayescal_ns.calibration.relative.uncertainty import relative_variance
from bayescal_ns.config.sections import CalibrationSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.groups import redundant_groups, separate_groups

DEFAULT = CalibrationSettings()
EXACT = {"noise": 1e-7, "missing": 0, "ripple": 0}


def split_core():
    """Three sectors, moved apart by thirds of the lattice as HERA's are."""
    a, b = SPACING * np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0]])
    sector = np.array([(i + 2 / 3) * a + (j + 1 / 3) * b for i in range(3) for j in range(3)])
    turn = np.array([[-0.5, 0.75**0.5, 0], [-(0.75**0.5), -0.5, 0], [0, 0, 1]])
    first, second, third = sector, sector @ turn, sector @ turn @ turn
    return np.concatenate([first, second - (a + 2 * b) / 3, third + (a + 2 * b) / 3])


def tilts(toy, calibration):
    """Return the true ln A and tip-tilts, in radians per spacing, up to a constant."""
    ratio = toy.gains / calibration.relative
    good = calibration.relative_good
    patterns = np.column_stack([np.ones(good.shape[2]), calibration.basis.phase / SPACING])
    curves = np.full((*good.shape[:2], patterns.shape[1]), np.nan)
    ratio = ratio / full_gains(replace(calibration, relative=1))
    for cell in np.ndindex(good.shape[:2]):
        values = ratio[cell][good[cell]]
        phases = np.angle(values / values.mean())
        curves[cell] = np.linalg.lstsq(patterns[good[cell]], phases)[0]
        curves[cell][0] = 2 * np.log(np.abs(values)).mean()
    return curves


@pytest.mark.parametrize(
    ("positions", "options", "names"),
    [
        (hexagon(2), {"delay_ns": 900}, ("east", "north")),
        (hexagon(2), {"delay_ns": 900, "spacing_mhz": 1.5625}, ("east", "north")),
        (hexagon(2), {"channels": 1, "times": 1}, ("east", "north")),
        (hexagon(4), {"longest": 30, "times": 1}, ("east", "north")),
        (hexagon(2) @ [[1, 0, 0.08], [0, 1, -0.05], [0, 0, 1]], {}, ("east", "north")),
        (split_core(), {"times": 1}, ("east", "north")),
        (grid(6), {}, ("east",)),
        (grid(6) @ [[0.6, 0.8, 0], [0, 0, 0], [0, 0, 0]], {}, ("along",)),
        (grid(3, 2, 2), {"times": 1, "channels": 4}, ("east", "north", "up")),
    ],
)
def test_exact_data_give_the_true_gains(positions, options, names):
    toy = simulate(positions, **EXACT, **options)
    observation, calibration = prepare(toy.observation, DEFAULT)
    assert observation.good.all()
    assert calibration.solved
    assert calibration.basis.phase_names == names
    assert rms(gain_errors(toy, observation, full_gains(calibration))) < 1e-5
    np.testing.assert_allclose(np.log(np.abs(calibration.relative)).mean(axis=2), 0, atol=1e-12)


def test_uneven_positions_give_exactly_redundant_tilts():
    rng = np.random.default_rng(0)
    toy = simulate(hexagon(2) + rng.normal(size=(19, 3)) * [0.05, 0.05, 0.12] + 100)
    observation, calibration = prepare(toy.observation, DEFAULT)
    phase = calibration.basis.phase
    assert phase.shape == (19, 2)
    np.testing.assert_allclose(phase, hexagon(2)[:, :2], atol=0.1)
    np.testing.assert_allclose(phase.mean(axis=0), 0, atol=1e-10)
    vectors = np.diff(phase[observation.pairs], axis=1)[:, 0]
    for group in range(len(observation.vectors)):
        assert np.ptp(vectors[observation.group == group], axis=0).max() < 1e-10
    assert calibration.basis.radian == pytest.approx(1 / SPACING, rel=0.01)


def test_the_minimum_is_that_of_a_general_optimiser():
    toy = simulate(hexagon(1), channels=1, times=1, noise=0.15)
    observation, sky, gains = toy.observation, toy.sky[0, 0], toy.gains[0, 0]
    first, second = observation.pairs.T

    def residual(x):
        h, u = np.split(x.view(complex), [len(gains)])
        misfit = observation.visibilities - h[first] * h[second].conj() * u[observation.group]
        return (misfit / np.sqrt(observation.variance)).ravel().view(float)

    best = least_squares(residual, np.concatenate([gains, sky]).view(float), ftol=1e-13)
    assert solve_relative(observation, 1.0).chi2[0, 0] == pytest.approx(2 * best.cost, rel=1e-7)


def test_a_turned_feed_is_solved_and_small_gains_keep_small_tilts():
    gains = np.exp(0.2j * np.random.default_rng(1).normal(size=19))
    gains[[0, 9]] *= -1
    toy = simulate(gains=gains, **EXACT)
    observation, calibration = prepare(toy.observation, DEFAULT)
    assert observation.good.all()
    assert rms(gain_errors(toy, observation, full_gains(calibration))) < 1e-5
    assert np.abs(calibration.reference_phase).max() * SPACING < 0.35


def test_erratic_phases_are_solved_cell_by_cell_and_noted():
    rng = np.random.default_rng(2)
    toy = simulate(gains=np.exp(2j * np.pi * rng.random((4, 10, 19))))
    observation = without(toy.observation, rng.random(toy.observation.good.shape) < 0.3)
    solution = solve_relative(observation, 1.0)
    assert (solution.chi2 / solution.freedom).max() < 1.6
    assert "tip-tilt may jump" in solution.notes[0]


def test_the_gauge_is_smooth_and_does_not_follow_the_flags():
    toy = simulate(channels=24, spacing_mhz=1.5625, noise=1e-4, missing=0, ripple=0.2)
    bad = np.zeros(toy.observation.good.shape, bool)
    bad[1, :, touching(toy.observation, 0)] = True
    bad[:, 7, touching(toy.observation, 18)] = True
    bad[2:, 12:, touching(toy.observation, 2)] = True
    whole = tilts(toy, prepare(toy.observation, DEFAULT)[1])
    observation, calibration = prepare(without(toy.observation, bad), DEFAULT)
    gappy = tilts(toy, calibration)
    assert not observation.flagged
    for curves in whole, gappy:
        assert np.ptp(curves, axis=0).max() < 2e-4
        assert np.abs(np.diff(curves, 2, axis=1)).max() < 3e-3
    np.testing.assert_allclose(gappy[..., 0], whole[..., 0], atol=1e-3)


@pytest.mark.slow
def test_heavy_flags_do_not_mislead_the_delays():
    for seed in range(12):
        toy = simulate(seed=seed, spacing_mhz=1.5625, delay_ns=600, **EXACT)
        bad = np.random.default_rng(seed).random(toy.observation.good.shape) < 0.6
        observation, calibration = prepare(without(toy.observation, bad), DEFAULT)
        assert np.nanmax(np.abs(gain_errors(toy, observation, full_gains(calibration)))) < 1e-4


@pytest.mark.parametrize("share", [0.3, 0.6, 0.75])
def test_random_flags_leave_right_gains_or_none(share):
    toy = simulate(**EXACT)
    bad = np.random.default_rng(3).random(toy.observation.good.shape) < share
    bad[1], bad[:, 4] = True, True
    before = without(toy.observation, bad)
    observation, calibration = prepare(before, DEFAULT)
    assert np.nanmax(np.abs(gain_errors(toy, observation, full_gains(calibration)))) < 1e-4
    assert observation.good.sum() > 0.3 * before.good.sum()
    assert observation.good.sum() + sum(observation.flagged.values()) == before.good.sum()
    assert not observation.visibilities[~observation.good].any()
    both = calibration.relative_good[..., observation.pairs].all(axis=-1)
    assert both[observation.good].all()
    assert (calibration.relative[~calibration.relative_good] == 1).all()


def test_a_cell_with_an_extra_degeneracy_is_flagged():
    toy = simulate(grid(4, 4), **EXACT)
    # Nearest neighbours alone cannot see a chequerboard of amplitudes.
    lengths = np.linalg.norm(toy.observation.vectors, axis=1)[toy.observation.group]
    bad = np.zeros(toy.observation.good.shape, bool)
    bad[2, 3] = lengths > 15
    observation, calibration = prepare(without(toy.observation, bad), DEFAULT)
    assert observation.flagged == {"too little redundancy left": 24}
    assert not calibration.relative_good[2, 3].any()


def test_a_cell_where_the_sky_leaves_a_degeneracy_is_flagged():
    toy = simulate(grid(4, 4), longest=21)
    observation = toy.observation
    diagonal = np.linalg.norm(observation.vectors, axis=1)[observation.group] > 15
    data = observation.visibilities.copy()
    noise = np.random.default_rng(0).normal(size=(diagonal.sum(), 2)) @ [0.7, 0.7j]
    data[2, 3, diagonal] = noise * np.sqrt(observation.variance[2, 3, diagonal])
    observation, _ = prepare(replace(observation, visibilities=data), DEFAULT)
    assert observation.flagged == {"relative gains undetermined": len(diagonal)}


@pytest.mark.parametrize(
    "strays", [[[71.3, 40.1, 6.0]], [[101.3, 40.1, 0], [101.3 + SPACING, 40.1, 0]]]
)
def test_antennas_off_the_lattice_are_flagged_and_counted(strays):
    toy = simulate(np.concatenate([strays, hexagon(2)]), **EXACT)
    observation, calibration = prepare(toy.observation, DEFAULT)
    lost = (toy.observation.pairs < len(strays)).any(axis=1)
    assert observation.flagged == {"no redundant baseline": 40 * lost.sum()}
    assert "A0" in calibration.notes[0]
    assert calibration.basis.phase_names == ("east", "north")
    assert rms(gain_errors(toy, observation, full_gains(calibration))) < 1e-5


@pytest.mark.parametrize(
    ("positions", "longest"), [(scattered(9), np.inf), (grid(3), np.inf), (grid(4, 4), 15)]
)
def test_too_little_redundancy_suggests_sky_mode(positions, longest):
    with pytest.raises(BayesCalError, match=r'too little redundancy.*mode = "sky"$'):
        prepare(simulate(positions, longest=longest).observation, DEFAULT)


def test_poor_positions_point_at_the_tolerance():
    positions = hexagon(2) + np.random.default_rng(0).normal(size=(19, 3)) * [2, 2, 0]
    with pytest.raises(BayesCalError, match="redundancy_tolerance_m"):
        prepare(simulate(positions).observation, DEFAULT)


@pytest.mark.slow
def test_antennas_at_each_others_places_are_refused():
    observation = simulate().observation
    shuffled = np.random.default_rng(0).permutation(len(observation.pairs))
    observation = replace(observation, visibilities=observation.visibilities[..., shuffled])
    with pytest.raises(BayesCalError, match="check the antenna positions"):
        prepare(observation, CalibrationSettings(flag_outliers=False))


def test_understated_noise_is_noted():
    calibration = prepare(simulate(stated=1 / 3).observation, DEFAULT)[1]
    assert calibration.redundant_chi2 == pytest.approx(9, rel=0.05)
    assert "noise is understated" in calibration.notes[0]


def test_nothing_left_is_an_empty_span():
    with pytest.raises(EmptySpanError, match="no good sample"):
        prepare(without(simulate().observation, np.True_), DEFAULT)


@pytest.mark.parametrize("mode", ["redundant", "sky"])
def test_numbering_and_order_do_not_matter(mode):
    rng = np.random.default_rng(4)
    toy = simulate(mode=mode, noise=0.05, spacing_mhz=1.5625, delay_ns=600)
    old = without(toy.observation, rng.random(toy.observation.good.shape) < 0.1)
    order, rows = rng.permutation(19), rng.permutation(len(old.pairs))
    positions = old.array.positions[order]
    pairs = np.argsort(order)[old.pairs[rows]]
    regrouped = (
        separate_groups(positions, pairs)
        if mode == "sky"
        else redundant_groups(positions, pairs, 1)
    )
    assert (regrouped[2] == old.group[rows]).all()
    samples = {name: getattr(old, name)[..., rows] for name in ("visibilities", "good", "variance")}
    new = replace(
        old,
        array=replace(old.array, positions=positions),
        pairs=pairs,
        group=old.group[rows],
        autos=old.autos[..., order],
        **samples,
    )
    before, after = (prepare(o, CalibrationSettings(mode=mode))[1] for o in (old, new))
    np.testing.assert_allclose(after.relative, before.relative[..., order], atol=1e-6)
    np.testing.assert_allclose(full_gains(after), full_gains(before)[..., order], atol=1e-5)


def test_the_variance_of_h_is_its_scatter():
    toy = simulate(hexagon(1), times=1, channels=1, noise=0.02)
    single = without(toy.observation, np.arange(21) == 3)
    signal = np.prod([toy.gains[..., single.pairs[:, 0]], toy.sky[..., single.group]], axis=0)
    signal *= toy.gains[..., single.pairs[:, 1]].conj()
    count = 1500
    noise = np.random.default_rng(5).normal(size=(count, 1, 21, 2)) @ [1, 1j]
    names = "good", "variance", "model", "model_good"
    repeated = replace(
        single,
        visibilities=(signal + noise * np.sqrt(single.variance / 2)) * single.good,
        autos=None,
        **{name: np.repeat(getattr(single, name), count, axis=0) for name in names},
    )
    observation, calibration = prepare(repeated, CalibrationSettings(flag_outliers=False))
    logs = np.log(calibration.relative / calibration.relative[0])
    predicted = relative_variance(observation, calibration)
    for part, variance in zip((logs.real, logs.imag), predicted, strict=True):
        np.testing.assert_allclose(part.var(axis=0), variance.mean(axis=0), rtol=0.12)
    assert not np.any(relative_variance(observation, replace(calibration, solved=False)))


def test_each_group_loses_the_scatter_that_solving_h_really_takes():
    toy = simulate(channels=40, times=10, noise=0.02, delay_ns=20)
    # A red sky: the shortest baselines are by far the brightest, against an even noise.
    observation = toy.observation
    lengths = np.linalg.norm(observation.vectors, axis=1)
    products = (
        toy.gains[..., observation.pairs[:, 0]] * toy.gains[..., observation.pairs[:, 1]].conj()
    )
    clean = products * toy.sky[..., observation.group]
    red = (lengths / SPACING)[observation.group] ** -2
    observation = replace(observation, visibilities=observation.visibilities + (red - 1) * clean)
    solved, calibration = prepare(observation, DEFAULT)

    h, short = calibration.relative, lengths < 1.1 * SPACING
    relative = h[..., solved.pairs[:, 0]] * h[..., solved.pairs[:, 1]].conj()
    mean = group_averages(solved, h)[0][..., solved.group]
    squares = solved.good * np.abs(solved.visibilities - relative * mean) ** 2 / solved.variance
    scatter, counts = (
        squares[..., short[solved.group]].sum(),
        solved.good[..., short[solved.group]].sum(),
    )
    freedom, absorbed = counts - 400 * short.sum(), absorbed_freedom(solved, calibration)
    assert scatter == pytest.approx(freedom - absorbed[..., short].sum(), rel=0.02)
    assert absorbed.sum(axis=-1) == pytest.approx(19 - 2)
    by_count = (19 - 2) / (171 - len(lengths))
    assert scatter < 0.9 * freedom * (1 - by_count)


@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
def test_the_shares_of_a_solved_h_are_those_of_the_dense_hat_matrix(precision):
    observation = simulate(hexagon(1), channels=3, times=2).observation
    variance = observation.variance.astype(np.finfo(precision).dtype)
    stored = replace(
        observation, visibilities=observation.visibilities.astype(precision), variance=variance
    )
    solved, calibration = prepare(stored, DEFAULT)
    antennas, groups = np.eye(7)[solved.pairs], np.eye(len(solved.vectors))[solved.group]
    root_weight = (np.abs(solved.visibilities) / np.sqrt(solved.variance))[0, 0, :, None].astype(
        float
    )
    expected = -np.ones(groups.shape[1])
    for sign in (1, -1):
        design = root_weight * np.hstack([antennas[:, 0] + sign * antennas[:, 1], groups])
        expected += np.diag(design @ np.linalg.pinv(design, rcond=1e-10)) @ groups / 2
    assert absorbed_freedom(solved, calibration)[0, 0] == pytest.approx(expected, abs=0.02)
