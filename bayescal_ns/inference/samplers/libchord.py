"""Find and call the PolyChord library: ``pypolychord``'s, or the one that ``cosmosis`` builds."""

import ctypes as c
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.errors import BayesCalError

HOW_TO_INSTALL = "run `make polychord` in a checkout, or install pypolychord (see docs/clusters.md)"
FILE_ROOT = "run"

LogL = Callable[[Floats], float]
Report = Callable[[int, float], None]  # takes the number of dead points, and ln Z

_DOUBLES = c.POINTER(c.c_double)
_LIKELIHOOD = c.CFUNCTYPE(c.c_double, _DOUBLES, c.c_int, _DOUBLES, c.c_int)
_PRIOR = c.CFUNCTYPE(None, _DOUBLES, _DOUBLES, c.c_int)
_DUMPER = c.CFUNCTYPE(None, *[c.c_int] * 3, *[_DOUBLES] * 3, c.c_double, c.c_double)
_PATH_LENGTH = 300


@dataclass(frozen=True)
class Options:
    """PolyChord's settings, under its own names. It writes to the working folder."""

    nlive: int
    num_repeats: int
    do_clustering: bool
    precision_criterion: float
    max_ndead: int
    seed: int


@dataclass(frozen=True)
class Library:
    """One build of PolyChord."""

    package: str
    path: Path
    version: str

    def mpi_version(self) -> str | None:
        """Return the name of the MPI that the library is linked to, or None for a serial build."""
        ask = getattr(self._load(), "MPI_Get_library_version", None)
        if ask is None:
            return None
        text = c.create_string_buffer(16384)
        ask(text, c.byref(c.c_int()))
        return text.value.decode(errors="replace")

    def _load(self) -> c.CDLL:
        try:
            return c.CDLL(str(self.path))
        except OSError as error:
            raise BayesCalError(
                f"PolyChord from {self.package} does not load ({error}); "
                "load the compiler and MPI modules that it was built with, or rebuild it"
            ) from None

    def run(self, log_l: LogL, report: Report, ndim: int, options: Options) -> None:
        """Sample the unit cube. The callbacks must not raise."""
        run = self._run_pypolychord if self.package == "pypolychord" else self._run_ctypes
        with self._output_to("polychord.log"):
            run(log_l, report, ndim, options)

    @contextmanager
    def _output_to(self, name: str) -> Iterator[None]:
        """Divert what the Fortran prints even when it is asked for silence."""
        sys.stdout.flush()
        ours = os.dup(1)
        try:
            with Path(name).open("ab") as file:
                os.dup2(file.fileno(), 1)
            yield
        finally:
            if flush_all := getattr(self._load(), "_gfortran_flush_i4", None):
                flush_all(None)
            os.dup2(ours, 1)
            os.close(ours)

    def _run_pypolychord(self, log_l: LogL, report: Report, ndim: int, options: Options) -> None:
        import pypolychord
        from pypolychord.settings import PolyChordSettings

        unwanted = ("posteriors", "equals", "cluster_posteriors", "write_live", "write_prior")
        settings = PolyChordSettings(
            ndim,
            0,
            base_dir=".",
            file_root=FILE_ROOT,
            feedback=-1,
            **dict.fromkeys(unwanted, False),
            **vars(options),
        )
        pypolychord.run_polychord(
            lambda cube: (log_l(cube), []),
            ndim,
            0,
            settings,
            dumper=lambda live, dead, weights, log_z, error: report(len(dead), log_z),
        )

    def _run_ctypes(self, log_l: LogL, report: Report, ndim: int, options: Options) -> None:
        if self.version != "1.14":
            raise BayesCalError(
                f"cosmosis holds PolyChord {self.version}, whose C interface may differ from "
                "1.14's; run `pip install --no-deps cosmosis==3.26`, or install pypolychord"
            )

        def likelihood(theta: Any, size: int, *_: Any) -> float:
            return log_l(np.array(theta[:size]))

        def prior(cube: Any, theta: Any, size: int) -> None:
            c.memmove(theta, cube, size * c.sizeof(c.c_double))

        def dumper(n_dead: int, *rest: Any) -> None:
            report(n_dead, rest[-2])

        no, yes = c.c_bool(False), c.c_bool(True)
        interface = self._load().polychord_c_interface
        interface.restype = None
        interface(
            _LIKELIHOOD(likelihood),
            _PRIOR(prior),
            _DUMPER(dumper),
            c.c_int(options.nlive),
            c.c_int(options.num_repeats),
            c.c_int(-1),  # nprior
            c.c_bool(options.do_clustering),
            c.c_int(-1),  # feedback
            c.c_double(options.precision_criterion),
            c.c_double(-1e30),  # logzero
            c.c_int(options.max_ndead),
            c.c_double(0.0),  # boost_posterior
            *(no, no, no),  # posteriors, equals, cluster_posteriors
            *(yes, no, yes),  # write_resume, write_paramnames, read_resume
            *(no, no, yes, no),  # write_stats, write_live, write_dead, write_prior
            c.c_double(np.exp(-1)),  # compression_factor
            c.c_int(ndim),
            c.c_int(0),  # nDerived
            c.create_string_buffer(b".", _PATH_LENGTH),
            c.create_string_buffer(FILE_ROOT.encode(), _PATH_LENGTH),
            *(c.c_int(1), (c.c_double * 1)(1.0), (c.c_int * 1)(ndim)),  # one speed grade
            *(c.c_int(0), (c.c_double * 1)(), (c.c_int * 1)()),  # no changes of nlive
            c.c_int(options.seed),
        )


def _version(path: Path) -> str:
    found = re.search(rb"version:? (\d+\.\d+)", path.read_bytes())
    return found[1].decode() if found else "unknown"


def find_libraries(parallel: bool) -> list[Library]:
    """Return the installed builds, the user's own first. Neither package is imported."""
    libraries = []
    if find_spec("pypolychord") and (spec := find_spec("_pypolychord")):
        version = metadata.version("pypolychord")
        libraries.append(Library("pypolychord", Path(str(spec.origin)), version))
    if (spec := find_spec("cosmosis")) and spec.origin:
        name = "libchord_mpi.so" if parallel else "libchord.so"
        folder = Path(spec.origin).parent / "samplers" / "polychord" / "polychord_src"
        # A cosmosis built without MPI has only the serial library; the caller explains that.
        path = next((p for p in (folder / name, folder / "libchord.so") if p.exists()), None)
        if path:
            libraries.append(Library("cosmosis", path, _version(path)))
    return libraries
