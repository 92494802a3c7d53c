"""The battery: problems that each break an assumption of the fast route."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from battery.large import Linear
from battery.problems import Density, Gauge, Known, Mixed, Piece, gaussian
from bayescal_ns.arrays import Floats


def peaks(*each: tuple[float, float, Sequence[float]]) -> Piece:
    """Gaussians, each given by its volume, its width and its centre."""
    ndim = len(each[0][2])

    def density(*x: Floats) -> Floats:
        logs = [
            np.log(volume)
            + sum(gaussian(c, axis, width) for c, axis in zip(centre, x, strict=True))
            for volume, width, centre in each
        ]
        return np.logaddexp.reduce(np.broadcast_arrays(*logs))

    return Piece(density, ndim)


def narrow(count: int, width: float = 0.05) -> list[Piece]:
    return [peaks((1, width, [0.4 - 0.3 * index])) for index in range(count)]


def banana(width: float) -> Density:
    return lambda x, y: -0.5 * ((y - x**2 + 0.5) / width) ** 2 - 0.5 * (x - 0.3) ** 2


def student(freedom: float) -> Density:
    def density(data: Floats, theta: Floats, noise: float) -> Floats:
        return -(freedom + 1) / 2 * np.log1p(((data - theta) / noise) ** 2 / freedom) - np.log(
            noise
        )

    return density


def powered(power: int) -> Density:
    return lambda data, theta, noise: gaussian(data, theta**power, noise)


def counted(data: Floats, theta: Floats, noise: float) -> Floats:
    """Poisson counts with the mean exp(θ)."""
    return data * theta - np.exp(np.minimum(theta, 50))


def values(count: int, rms: float = 0.6) -> Floats:
    return np.random.default_rng(count).normal(0, rms, count)


def measured(
    data: Floats, noise: float, density: Density = gaussian, stiffening: float = 1.0, **options
) -> Known:
    return Known(Gauge(density, np.asarray(data, float), noise, stiffening), len(data), **options)


def shaped(*surface: Piece, **options) -> Known:
    """A hard posterior of the hyperparameters, beside easy parameters."""
    return measured(values(5), 0.02, surface=surface, **options)


def mirrored(h: Floats) -> Floats:
    return np.exp(np.minimum(h**2, 6) - 2)


CASES: dict[str, dict[str, Callable[[], Known | Linear]]] = {
    "separate peaks": {
        "two equal": lambda: shaped(peaks((1, 0.05, [-1]), (1, 0.05, [1]))),
        "two unequal, 2-d": lambda: shaped(peaks((4, 0.1, [-0.5, 0.5]), (1, 0.1, [1.0, -0.3]))),
        "four, 2-d": lambda: shaped(peaks(*((1, 0.1, [x, y]) for x in (-1, 1) for y in (-1, 1)))),
        "narrow on broad": lambda: shaped(peaks((1, 0.5, [0, 0]), (1, 0.05, [0.8, 0.6]))),
        "two, 5-d": lambda: shaped(peaks((1, 0.1, [-1]), (2, 0.1, [1.2])), *narrow(4)),
        "the greater far out": lambda: shaped(peaks((1, 0.1, [0.2]), (60, 0.1, [2.3])), *narrow(1)),
        "of the prior's width": lambda: measured(values(20), 0.02, width=mirrored),
        "of a parameter": lambda: measured([0.6, 0.2], 0.1, powered(2)),
    },
    "curved ridges": {
        "banana": lambda: shaped(Piece(banana(0.05), 2)),
        "banana, 5-d": lambda: shaped(Piece(banana(0.1), 2), *narrow(3)),
        "ring": lambda: shaped(Piece(lambda x, y: gaussian(1.2, np.hypot(x - 0.2, y), 0.08), 2)),
        "thin and slanting, 4-d": lambda: shaped(*narrow(1, 1.0), *narrow(3, 0.01)),
        "width against noise": lambda: measured(
            values(40), 0.4, width=np.exp, noise_is_sampled=True
        ),
        "bananas of parameters": lambda: Known(Mixed(banana(0.5)), 4),
    },
    "heavy tails": {
        "Cauchy": lambda: shaped(Piece(lambda x: student(1)(0.5, x, 0.03))),
        "Student, 3-d": lambda: shaped(*[Piece(lambda x: student(2)(0.3, x, 0.05))] * 3),
        "funnel": lambda: shaped(Piece(lambda x, y: gaussian(0, y, 0.1 * np.exp(x / 2)), 2)),
        "Student parameters": lambda: measured(values(10), 0.05, student(4)),
        "Cauchy parameters": lambda: measured(values(5), 0.05, student(1)),
        "Student parameters, width": lambda: measured(values(10), 0.05, student(4), width=np.exp),
    },
    "a prior's edge": {
        "parameters at it": lambda: measured([1.0, -1.0, 0.99, 0.2, -0.5], 0.02, uniform=True),
        "parameters beyond it": lambda: measured([1.04, -1.03, 0.3], 0.02, uniform=True),
        "an edge that is sampled": lambda: measured(values(8), 0.05, uniform=True, width=np.exp),
        "a hyperparameter at it": lambda: shaped(Piece(lambda x: gaussian(1.02, ndtr(x), 0.02))),
        "a peak 3.5σ out": lambda: shaped(peaks((1, 0.1, [3.5])), *narrow(1)),
        "a plateau and a cliff": lambda: shaped(
            Piece(lambda x: -np.exp(8 * (x - 0.3))), *narrow(1)
        ),
    },
    "wrong curvature": {
        "1.5 times": lambda: measured(values(20), 0.02, stiffening=1.5),
        "16 times": lambda: measured(values(20), 0.02, stiffening=16),
        "0.4 times": lambda: measured(values(20), 0.02, stiffening=0.4),
        "1.3 times, 100 parameters": lambda: measured(values(100), 0.02, stiffening=1.3),
        "twice, width": lambda: measured(values(20), 0.02, stiffening=2, width=np.exp),
        "0.6 times, surface": lambda: measured(values(20), 0.02, stiffening=0.6, surface=narrow(2)),
    },
    "low signal-to-noise": {
        "noise far above the prior": lambda: measured(values(10, 10), 10, width=np.exp),
        "noise from three data": lambda: measured(values(3, 2), 1, noise_is_sampled=True),
        "100 parameters at 1": lambda: measured(
            values(100, 1.4), 1, width=np.exp, noise_is_sampled=True
        ),
        "cubes": lambda: measured(values(6), 0.5, powered(3)),
        "few counts": lambda: measured([0, 1, 0, 3, 1, 0, 2, 0, 0, 1], 1, counted),
        "few counts, width": lambda: measured(
            [0, 1, 0, 6, 1, 0, 2, 0, 0, 4], 1, counted, width=np.exp
        ),
    },
    "the whole-array route": {
        "12 data a parameter": lambda: Linear(),
        "4 data a parameter": lambda: Linear(rows=480),
        "2 data a parameter": lambda: Linear(rows=240),
        "1.1 times the curvature": lambda: Linear(stiffening=1.1),
    },
}
