"""Time relative calibration beside hera_cal's, on the same simulated 331-antenna hexagon."""

import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayescal_ns.arrays import Complexes
from bayescal_ns.calibration.network import Network
from bayescal_ns.calibration.relative.least_squares import chi_squared
from bayescal_ns.calibration.relative.solve import solve_relative
from bayescal_ns.observation.groups import redundant_groups
from bayescal_ns.observation.types import Array, Observation, Span

NOISE_JY = 0.2


def observe(rings: int, channels: int, integrations: int) -> Observation:
    """Return point sources of 1 Jy rms in all, over 100–200 MHz, with delays of 10 ns rms.

    The band is wide and the phases mild, because otherwise firstcal leaves hera_cal in a false
    minimum, and the times would not be those of the same job.
    """
    rng = np.random.default_rng(1)
    reach = range(-rings, rings + 1)
    cells = [(i + j / 2, j * 0.75**0.5, 0) for i in reach for j in reach if abs(i + j) <= rings]
    positions, count = 14.6 * np.array(cells), len(cells)
    every_pair = np.column_stack(np.triu_indices(count, 1))
    pairs, _, group, vectors = redundant_groups(positions, every_pair, 1.0)
    freqs, seconds = np.linspace(100e6, 200e6, channels), np.arange(integrations) * 10.0

    paths = vectors[:, :2] @ rng.normal(0, 0.1, (2, 100))
    sky = np.exp(2j * np.pi * freqs[:, None, None] * paths / 299792458).sum(axis=2) / 10
    phases = 2 * np.pi * np.outer(freqs, rng.normal(0, 10e-9, count))
    gains = np.exp(1j * phases + rng.normal(size=(count, 2)) @ [0.1, 0.1j])
    products = gains[:, pairs[:, 0]] * gains[:, pairs[:, 1]].conj()
    shape = (integrations, *products.shape)
    visibilities = np.empty(shape, complex)
    for row in visibilities:
        noise = rng.normal(0, NOISE_JY / np.sqrt(2), (*products.shape, 2)) @ [1, 1j]
        row[:] = products * (sky[:, group] + noise)
    names = tuple(str(number) for number in range(count))
    return Observation(
        array=Array("hexagon", np.arange(count), names, positions, -0.536, 0.374, 1051.7, 14.0),
        span=Span("nn", 0, 0, freqs, 2459000.3 + seconds / 86400, seconds * 7.292e-5),
        pairs=pairs,
        group=group,
        vectors=vectors,
        in_fit=np.linalg.norm(vectors, axis=1) < 30,
        visibilities=visibilities,
        good=np.ones(shape, bool),
        variance=np.tile(np.abs(NOISE_JY * products) ** 2, (integrations, 1, 1)),
        autos=None,
        model=np.tile(sky, (integrations, 1, 1)),
        model_good=np.ones((integrations, *sky.shape), bool),
        pol_convention="avg",
        flagged={},
    )


def solve_with_hera_cal(observation: Observation) -> tuple[Complexes, float]:
    """Return hera_cal's gains, and the CPU time of its solvers without set-up or conversion.

    It gets its quickest route to the minimum: firstcal, then omnical with no logcal between,
    stopped at a relative change of 10⁻⁵ rather than its default 10⁻¹⁰.
    """
    from hera_cal.datacontainer import DataContainer
    from hera_cal.redcal import RedundantCalibrator

    keys = [(int(p), int(q), "nn") for p, q in observation.pairs]
    data = DataContainer({k: observation.visibilities[..., i].copy() for i, k in enumerate(keys)})
    weights = DataContainer({k: 1 / observation.variance[..., i] for i, k in enumerate(keys)})
    groups: list[list[tuple[int, int, str]]] = [[] for _ in observation.vectors]
    for key, group in zip(keys, observation.group, strict=True):
        groups[group].append(key)
    calibrator = RedundantCalibrator(groups)

    start = time.process_time()
    _, first = calibrator.firstcal(data, observation.span.freqs_hz)
    _, solution = calibrator.omnical(
        data, first, wgts=weights, gain=0.4, conv_crit=1e-5, maxiter=500
    )
    seconds = time.process_time() - start
    numbers = observation.array.numbers
    return np.stack([solution.gains[int(number), "Jnn"] for number in numbers], axis=-1), seconds


def measure(rings: int = 10, channels: int = 32, integrations: int = 2) -> dict[str, Any]:
    """Return the CPU seconds and the χ² of both solvers, on one thread."""
    observation = observe(rings, channels, integrations)
    network = Network.of(observation)

    def chi2(gains: Complexes) -> float:
        rows = zip(observation.visibilities, 1 / observation.variance, gains, strict=True)
        return float(sum(chi_squared(network, *row).sum() for row in rows))

    with threadpool_limits(1):
        start = time.process_time()
        ours = solve_relative(observation, tolerance_m=1.0)
        seconds = time.process_time() - start
        their_gains, their_seconds = solve_with_hera_cal(observation)
    return {
        "antennas": len(observation.array.numbers),
        "cells": channels * integrations,
        "seconds": seconds,
        "hera_cal_seconds": their_seconds,
        "speed_ratio": their_seconds / seconds,
        "chi2": chi2(ours.gains),
        "hera_cal_chi2": chi2(their_gains),
        "expected_chi2": float(ours.freedom.sum()),
    }
