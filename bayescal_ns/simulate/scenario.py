"""What to simulate. docs/simulate.md explains each key."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from bayescal_ns.config.options import Count, NonNegative, Positive, build
from bayescal_ns.config.sections import BeamSettings, check_nside
from bayescal_ns.errors import BayesCalError
from bayescal_ns.textfiles import read_toml


@dataclass(frozen=True)
class Layout:
    """``[array]``: the antennas and their site, which by default is HERA's."""

    type: Literal["hexagon", "random", "given"] = "hexagon"
    rings: Count | None = None
    antennas: Count | None = None
    radius_m: Positive | None = None
    spacing_m: Positive = 14.6
    positions: Path | tuple[tuple[float, ...], ...] | None = None
    max_baseline_m: Positive | None = None
    latitude_deg: float = -30.7215
    longitude_deg: float = 21.4283
    height_m: float = 1051.7

    def __post_init__(self) -> None:
        owners = {"rings": "hexagon", "antennas": "random", "radius_m": "random"}
        for name, owner in {"positions": "given", **owners}.items():
            if getattr(self, name) is not None and self.type != owner:
                raise BayesCalError(f'{name} belongs to type = "{owner}"; set that, or remove it')
        if self.type == "given" and self.positions is None:
            raise BayesCalError('type = "given" needs positions; add a list or a CSV file')
        if abs(self.latitude_deg) > 90:
            raise BayesCalError("latitude_deg lies beyond the pole; use -90 to 90")


@dataclass(frozen=True)
class Observing:
    """``[observing]``: the channels, integrations and polarisations."""

    start_mhz: Positive = 160.0
    channel_mhz: Positive = 1.0
    channels: Count = 10
    integrations: Count = 6
    integration_s: Positive = 100.0
    start_lst_h: float = 0.0
    polarizations: tuple[Literal["ee", "nn"], ...] = ("nn",)

    def __post_init__(self) -> None:
        if sorted(self.polarizations) not in (["ee"], ["nn"], ["ee", "nn"]):
            raise BayesCalError('polarizations is not valid; list "ee", "nn" or both, once each')


@dataclass(frozen=True)
class Diffuse:
    """A Gaussian random map, with T ∝ ν^−β in each pixel and C_ℓ ∝ ℓ^−slope."""

    rms_k: NonNegative = 120.0
    nside: Count = 64
    mean_k: float = 0.0
    beta: float = 2.55
    beta_scatter: NonNegative = 0.0
    slope: NonNegative = 0.0
    draw_nside: Count | None = None

    def __post_init__(self) -> None:
        check_nside("nside", self.nside)
        if self.draw_nside is not None:
            check_nside("draw_nside", self.draw_nside)
            if self.draw_nside < self.nside:
                raise BayesCalError("draw_nside is coarser than nside; raise it, or remove it")


@dataclass(frozen=True)
class Sources:
    """``[sky.sources]``: point sources with dN/dS ∝ S^−count_slope, and S ∝ ν^−alpha."""

    per_sr: Positive = 2300.0
    min_jy: Positive = 1.0
    max_jy: Positive = 100.0
    count_slope: float = 2.5
    alpha: float = 0.8
    alpha_scatter: NonNegative = 0.2
    flux_limit_jy: NonNegative | None = None
    flux_error: NonNegative = 0.0

    def __post_init__(self) -> None:
        if self.min_jy >= self.max_jy:
            raise BayesCalError("min_jy is not below max_jy; lower it")
        if self.count_slope <= 1:
            raise BayesCalError("count_slope is that of dN/dS ∝ S^-slope; use more than 1")


@dataclass(frozen=True)
class Sky:
    """``[sky]``: either ``known`` and ``missing``, or ``diffuse`` and ``completeness``."""

    known: tuple[Diffuse, ...] | None = None
    missing: tuple[Diffuse, ...] | None = None
    diffuse: tuple[Diffuse, ...] | None = None
    completeness: NonNegative | None = None
    sources: Sources | None = None
    reference_mhz: Positive | None = None

    def __post_init__(self) -> None:
        if self.completeness is None:
            if self.diffuse is not None:
                raise BayesCalError("diffuse needs completeness; add it, or use known and missing")
        elif self.known is not None or self.missing is not None:
            raise BayesCalError("completeness splits diffuse; remove known and missing, or it")
        elif not 0 <= self.completeness <= 1:
            raise BayesCalError("completeness is a fraction; use 0 to 1")


@dataclass(frozen=True)
class Signal:
    """``[signal]``: a 21 cm-like sky, independent from pixel to pixel and channel to channel."""

    rms_mk: NonNegative = 10.0
    nside: Count = 64

    def __post_init__(self) -> None:
        check_nside("nside", self.nside)


@dataclass(frozen=True)
class Reflection:
    """A cable reflection: it multiplies an antenna's gain by 1 + r exp(2πiντ + iφ)."""

    amplitude: NonNegative = 0.01
    delay_ns: float = 200.0
    delay_scatter_ns: NonNegative = 0.0
    phase_rad: float | None = None
    common: bool = False

    def __post_init__(self) -> None:
        if self.amplitude >= 1:
            raise BayesCalError("amplitude is a voltage ratio; use less than 1")
        if self.common and self.delay_scatter_ns:
            raise BayesCalError("a common reflection has one delay; remove delay_scatter_ns")


@dataclass(frozen=True)
class Gains:
    """``[gains]``. ``amplitude_sigma`` and ``phase_limit`` are those of the ``fourier`` prior."""

    scale: Positive = 1.0
    bandpass: tuple[float, ...] = ()
    amplitude_scatter: NonNegative = 0.1
    delay_scatter_ns: NonNegative = 10.0
    phase_scatter_rad: NonNegative = 0.5
    reflections: tuple[Reflection, ...] = ()
    amplitude_sigma: tuple[NonNegative, ...] = (0.1, 0.001)
    phase_limit: tuple[NonNegative, ...] = (0.01, 0.001)
    amplitude_drift_per_h: float = 0.0
    tilt_drift_per_h: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        for name in ("amplitude_sigma", "phase_limit"):
            if not len(getattr(self, name)):
                raise BayesCalError(f"{name} is empty; write [0] for no ripples")


@dataclass(frozen=True)
class Noise:
    """``[noise]``. Each sigma is the rms of the complex noise on one visibility."""

    type: Literal["constant", "radiometer"] = "constant"
    sigma: Positive | None = None
    t_sys_k: Positive | None = None
    area_m2: Positive | None = None
    efficiency: Positive | None = None
    scales_with_gain: bool | None = None
    receiver_sigma: NonNegative = 0.0
    autos: bool = True

    def __post_init__(self) -> None:
        owners = dict.fromkeys(("t_sys_k", "area_m2", "efficiency"), "radiometer")
        for name, owner in {"sigma": "constant", **owners}.items():
            if getattr(self, name) is not None and self.type != owner:
                raise BayesCalError(f'{name} belongs to type = "{owner}"; set that, or remove it')
        if self.type == "radiometer" and self.t_sys_k is None:
            raise BayesCalError('type = "radiometer" needs t_sys_k; add it')

    @property
    def before_gain(self) -> bool:
        """Whether the noise scales with gain; as in a run, radiometer noise does by default."""
        return self.type == "radiometer" if self.scales_with_gain is None else self.scales_with_gain


@dataclass(frozen=True)
class Scenario:
    """A simulated observation: by default, a 37-dish hexagon with a tenth of the sky missing."""

    seed: Annotated[int, "non-negative"] = 1
    array: Layout = field(default_factory=Layout)
    beam: BeamSettings = field(default_factory=BeamSettings)
    observing: Observing = field(default_factory=Observing)
    sky: Sky = field(default_factory=Sky)
    signal: Signal | None = None
    gains: Gains = field(default_factory=Gains)
    noise: Noise = field(default_factory=Noise)

    @classmethod
    def read(cls, path: Path | str) -> "Scenario":
        """Return the scenario of a TOML file, whose paths are relative to it."""
        path = Path(path)
        tables = read_toml(path)
        try:
            return build(cls, tables, "", path.absolute().parent)
        except BayesCalError as error:
            raise BayesCalError(f"{path}: {error}") from None
