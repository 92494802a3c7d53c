"""A finished run, read from its folder. It needs no MPI, no sampler and none of the input files."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayescal_ns.atomic import require_unused
from bayescal_ns.errors import BayesCalError
from bayescal_ns.parallel.team import Team
from bayescal_ns.results import gains, sky, text
from bayescal_ns.results.comparison import Verdict
from bayescal_ns.results.finished import Finished, Ledger
from bayescal_ns.results.join import join
from bayescal_ns.results.labels import hyper_label
from bayescal_ns.results.records import parameter_labels
from bayescal_ns.results.statistics import statistics

if TYPE_CHECKING:
    from anesthetic import NestedSamples, Samples
    from pandas import DataFrame, Series
    from pyuvdata import UVCal, UVData

_Path = str | os.PathLike[str]


class Evidences:
    """The comparison of some models on some fits."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.fits = tuple(ledger.by_fit)
        self.models = ledger.models

    def __repr__(self) -> str:
        ledger = self._ledger
        lines = map(text.printable, ledger.caveats)
        return "\n".join([text.summary(ledger.rows, ledger.prior_odds), *lines])

    def _repr_html_(self) -> str:
        from bayescal_ns.report.pages import render

        return render("notebook.html.j2", ledger=self._ledger)

    @property
    def table(self) -> "DataFrame":
        """One row for each model and fit, as in evidence.json."""
        from pandas import DataFrame

        return DataFrame(self._ledger.ranked)

    @property
    def totals(self) -> "DataFrame":
        """One row for each model, summed over the fits, best first."""
        from pandas import DataFrame

        return DataFrame(self._ledger.totals).set_index("model")

    @property
    def verdict(self) -> Verdict:
        """The comparison over all fits together."""
        return self._ledger.verdict()


class Run(Evidences):
    """The results of one job.

    Parameters
    ----------
    folder
        The folder of a finished run.
    """

    def __init__(self, folder: _Path) -> None:
        self._finished = Finished(Path(folder))
        self._store = self._finished.store
        self.folder = self._finished.root
        super().__init__(self._finished.ledger)

    @property
    def config(self) -> Mapping[str, Any]:
        """The configuration, with its defaults filled in."""
        return self._finished.config

    def samples(self, model: str | None = None, fit: str | None = None) -> "NestedSamples":
        """Return the nested-sampling run, in physical parameters.

        Its ``logZ()`` is the model's. Its weights and ``logL_model`` are those of what the sampler
        saw, which is usually a surrogate; `posterior` gives the exact ones.

        Parameters
        ----------
        model
            A name from ``models``; by default the fit's best.
        fit
            A key from ``fits``, or a start of one; not needed if there is one fit.
        """
        from anesthetic import read_chains

        data, result = self._finished.records(model, fit)
        name = result.row["model"]
        if result.row["chain"] is None:
            raise BayesCalError(
                f"{name!r} was fitted with --quick, which makes no nested run; use posterior()"
            )
        return read_chains(self._store.chain_root(data.key, name), label=name)

    def posterior(self, model: str | None = None, fit: str | None = None) -> "Samples":
        """Return weighted draws of the hyperparameters and gains together, with the exact ln L.

        Parameters
        ----------
        model
            A name from ``models``; by default the fit's best.
        fit
            A key from ``fits``, or a start of one; not needed if there is one fit.
        """
        from anesthetic import Samples

        data, result = self._finished.records(model, fit)
        labels = {name: hyper_label(name) for name in result.hyper_names}
        labels |= parameter_labels(data, result.theta.shape[1:], result.linear)
        return Samples(
            np.hstack([result.hypers, [each.ravel() for each in result.theta]]),
            columns=list(labels),
            labels={name: f"${label}$" for name, label in labels.items()},
            weights=result.weights,
            logL=result.log_likelihood,
            label=result.row["model"],
        )

    def stats(
        self, model: str | None = None, fit: str | None = None, nsamples: int | None = None
    ) -> "Samples | Series":
        """Return ``logZ``, ``D_KL``, ``logL_P`` and ``d_G``, as anesthetic's ``stats`` does.

        They come from the exact draws, so D_KL and d_G are against the model's own prior. Those of
        `samples` are against the density that was sampled in its place.

        Parameters
        ----------
        model
            A name from ``models``; by default the fit's best.
        fit
            A key from ``fits``, or a start of one; not needed if there is one fit.
        nsamples
            Return a table of so many draws of their errors, in place of one value of each.
        """
        return statistics(self._finished.records(model, fit)[1], nsamples)

    def gains(self, model: str | None = None, *, average: bool = False) -> "UVCal":
        """Return the full antenna gains of all fits, with their fractional errors as qualities.

        Parameters
        ----------
        model
            A name from ``models``; by default each fit's best.
        average
            Weight the models of each fit by their probabilities, in place of ``model``.
        """
        template = self._finished.stored_gains()
        return gains.mean_jones(self._store, self._ledger, template, model, average)

    def write_gains(
        self,
        output: _Path,
        model: str | None = None,
        *,
        average: bool = False,
        for_data: "_Path | UVData | Iterable[_Path | UVData]" = (),
        hold_s: float = 0.0,
        overwrite: bool = False,
        quality: str = "error",
    ) -> Path:
        """Write the gains for other programs, and return the path.

        Parameters
        ----------
        output
            A name that ends in .calh5 or .calfits, or in .bcal, .cal or .ms for a CASA table.
            One that ends in .dcal gets the leakages alone, as CASA's Df table.
            With ``{stem}``, a raw file's name less its suffix, there is one for each.
        model
            A name from ``models``; by default each fit's best.
        average
            Weight the models of each fit by their probabilities, in place of ``model``.
        for_data
            Visibility files or objects, whose antennas, times and channels the gains then have.
        hold_s
            Use a gain this many seconds before and after its integration.
        overwrite
            Replace a file that exists.
        quality
            What the quality arrays hold: each gain's "error", or "chi2" as hera_cal expects.
        """
        from bayescal_ns.results.gain_file import write_gains

        return write_gains(
            self._finished,
            Path(output),
            for_data,
            model=model,
            average=average,
            hold_s=hold_s,
            overwrite=overwrite,
            quality=quality,
        )

    def gain_draws(
        self, count: int, model: str | None = None, *, average: bool = False, seed: int = 1
    ) -> Iterator["UVCal"]:
        """Return posterior draws of the full antenna gains, one at a time.

        Parameters
        ----------
        count
            How many draws.
        model
            A name from ``models``; by default each fit's best.
        average
            Let each draw pick a model by its probability, in place of ``model``.
        seed
            The same seed gives the same first draws, whatever ``count`` is.
        """
        return gains.gain_draws(self._finished, count, model, average, seed)

    def gain_covariance(
        self,
        antennas: int | Sequence[int],
        model: str | None = None,
        fit: str | None = None,
        *,
        integration: int = 0,
    ) -> "DataFrame":
        """Return the covariance of ln |g| and arg g between these antennas and all channels.

        Parameters
        ----------
        antennas
            One antenna number, or several.
        model
            A name from ``models``; by default the fit's best.
        fit
            A key from ``fits``, or a start of one; not needed if there is one fit.
        integration
            The index of a time within the fit.
        """
        return gains.gain_covariance(*self._finished.records(model, fit), antennas, integration)

    def bias(
        self, model: str | None = None, *, frequency_mhz: tuple[float, float] | None = None
    ) -> "DataFrame":
        """Return the bias that the gains' errors leave in the delay power spectrum.

        It has one row for each fit, baseline group and delay.

        Parameters
        ----------
        model
            A name from ``models``; by default each fit's best.
        frequency_mhz
            The low and high ends of the power spectrum's band; by default each fit's.
        """
        from bayescal_ns.results.bias import as_table, biases

        return as_table(biases(self._finished, model, frequency_mhz))

    def sky_map(self, fit: str | None = None) -> sky.SkyMap:
        """Return the missing sky of the best model that has one.

        Parameters
        ----------
        fit
            A key from ``fits``, or a start of one; not needed if there is one fit.
        """
        return sky.sky_map(self._store, self._ledger.key(fit))

    def flux_corrections(self, fit: str | None = None) -> "DataFrame":
        """Return what the best model with a sky adds to each known source's flux.

        Parameters
        ----------
        fit
            A key from ``fits``, or a start of one; not needed if there is one fit.
        """
        return sky.flux_corrections(self._store, self._ledger.key(fit))

    def write_report(
        self,
        fits: str | Iterable[str] = (),
        *,
        overlay: "Mapping[str, _Path | UVCal] | None" = None,
        truth: "_Path | UVCal | None" = None,
    ) -> Path:
        """Write report.html, with its figures and tables, and return its path.

        Parameters
        ----------
        fits
            The fits to show in detail; by default, at most two are chosen.
        overlay
            Other gains to draw beside the best model's, by name: files, run folders or objects.
        truth
            The true gains of a simulation. The others' errors are then drawn too.
        """
        from bayescal_ns.report.write import write_report

        keys = [fits] if isinstance(fits, str) else list(fits)
        return write_report(self._finished, keys, Team(), overlay, truth)


def compare(
    *runs: _Path | Run,
    prior_odds: Mapping[str, float] | None = None,
    output: _Path | None = None,
    report: bool = True,
) -> Evidences:
    """Join jobs that fitted other models to the same data, or the same models to other windows.

    Parameters
    ----------
    runs
        Run folders, or runs.
    prior_odds
        The prior weight of each model; one for any that is left out.
    output
        A new folder for the joined run.
    report
        Write report.html into ``output``.

    Returns
    -------
    A :class:`Run` if there is an ``output``, and otherwise only its tables and verdict.
    """
    if not runs or not all(isinstance(run, str | os.PathLike | Run) for run in runs):
        raise BayesCalError("compare takes each run folder as an argument; write compare(*folders)")
    if output is not None:
        require_unused(output := Path(output).expanduser().absolute())
    folders = (run.folder if isinstance(run, Run) else Path(run).expanduser() for run in runs)
    opened = [Finished(folder) for folder in dict.fromkeys(path.resolve() for path in folders)]
    fits, ledger = join(opened, dict(prior_odds or {}))
    evidences = Evidences(ledger)  # checks the prior odds before anything is written
    if output is None:
        return evidences
    from bayescal_ns.results.joined_folder import write_joined

    write_joined(opened, fits, ledger, output)
    joined = Run(output)
    if report:
        joined.write_report()
    return joined
