"""Write report.html, its figures, and the evidence table as CSV and LaTeX."""

import base64
import io
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np

from bayescal_ns.atomic import replacing, write_text
from bayescal_ns.parallel.team import Team
from bayescal_ns.report import figures, tables
from bayescal_ns.report.drawing import FitView, quantiles
from bayescal_ns.report.pages import render
from bayescal_ns.results import sky
from bayescal_ns.results import store as files
from bayescal_ns.results.finished import Finished, Ledger
from bayescal_ns.results.other_gains import read_overlay
from bayescal_ns.results.remarks import failed_a_check

_DETAILED_FITS = 2
_SOURCES_LISTED = 10
_DPI = 130
_STYLE = {"font.size": 9.5, "pdf.fonttype": 42}
"""Journals refuse Type 3 fonts."""
_Wanted = tuple[str, Callable[[], figures.Plate]]
"""A fit's key, if the figure belongs to one, and what draws it."""


def write_report(
    run: Finished,
    fits: Sequence[str],
    team: Team,
    overlay: Mapping[str, Any] | None = None,
    truth: Any = None,
) -> Path:
    ledger, store = run.ledger, run.store
    detailed = {ledger.key(fit): "as asked" for fit in fits} or _telling_fits(ledger)
    views = [FitView(run, key) for key in detailed]
    shared = _what_was_fitted(run)
    overlays = {
        view.key: read_overlay(run, view.fit, view.records[0], overlay or {}, truth)
        for view in views
        if overlay or truth is not None
    }
    store.discard_report()
    write_text(run.root / files.EVIDENCE_CSV, tables.as_csv(ledger))
    write_text(run.root / files.EVIDENCE_TEX, tables.as_latex(ledger))
    overview = [partial(figures.evidence, ledger.totals)] if len(ledger.models) > 1 else []
    overview += [partial(figures.winners, ledger)] if len(ledger.by_fit) > 1 else []
    wanted: list[_Wanted] = [("", draw) for draw in overview]
    wanted += [(v.key, draw) for v in views for draw in figures.of_fit(v, overlays.get(v.key))]
    by_key = defaultdict(list)
    for (key, _), saved in zip(wanted, team.spread(partial(_drawn, run.root), wanted), strict=True):
        by_key[key].append(saved)
    details = [_detail(v) | {"why": detailed[v.key], "plates": by_key[v.key]} for v in views]
    page = render(
        "report.html.j2", run=run, ledger=ledger, plates=by_key[""], details=details, **shared
    )
    write_text(run.root / files.REPORT, page)
    return run.root / files.REPORT


def _telling_fits(ledger: Ledger) -> dict[str, str]:
    """Return the fits to show in detail, each with the reason."""
    if len(ledger.by_fit) <= _DETAILED_FITS:
        return dict.fromkeys(ledger.by_fit, "")
    by_chi2 = sorted(ledger.by_fit, key=lambda key: ledger.by_fit[key][0]["reduced_chi2"])
    warned = [
        key
        for key in by_chi2
        if ledger.verdict(key).misfit or any(map(failed_a_check, ledger.by_fit[key]))
    ]
    worst = "the largest χ² among fits with a warning" if warned else "the largest χ²"
    return {by_chi2[len(by_chi2) // 2]: "the median χ²", (warned or by_chi2)[-1]: worst}


def _what_was_fitted(run: Finished) -> dict[str, Any]:
    flagged: Counter[str] = Counter()
    notes: Counter[str] = Counter()
    fitted = 0
    for key in run.ledger.by_fit:
        fit = run.store.load_fit(key)
        flagged.update(fit.flagged)
        notes.update(fit.notes)
        fitted += int(fit.counts.sum())
    return {"flagged": (+flagged).most_common(), "notes": notes.most_common(), "fitted": fitted}


def _drawn(root: Path, wanted: _Wanted, _: Team) -> dict[str, Any]:
    key, draw = wanted
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The page spells out any name that the figures' font cannot.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return _saved(draw(), root, key and f"{key}_")


def _saved(plate: figures.Plate, root: Path, prefix: str) -> dict[str, Any]:
    """Write a figure's PDF, and return what the page needs to show it."""
    image, pdf = io.BytesIO(), f"{files.FIGURES}/{prefix}{plate.name}.pdf"
    if layout := plate.figure.get_layout_engine():
        # Laying out once, rather than in each savefig, saves two passes over the figure.
        layout.execute(plate.figure)
        plate.figure.set_layout_engine(None)
    plate.figure.savefig(image, format="png", dpi=_DPI)
    with replacing(root / pdf) as scratch:
        plate.figure.savefig(scratch, format="pdf", metadata={"CreationDate": None})
    return {
        "title": plate.title,
        "caption": plate.caption,
        "pdf": pdf,
        "png": base64.b64encode(image.getvalue()).decode(),
        "width": round(100 * plate.figure.get_figwidth()),
    }


def _interval(low: float, middle: float, high: float) -> tuple[str, str]:
    """Give a median and its interval, to the digits that tell them apart.

    That is two to six significant digits; the small constants only keep the logarithm finite.
    """
    resolution = max(high - low, 1e-5 * abs(middle)) or 1.0
    digits = int(np.clip(2.5 + np.log10(abs(middle) / resolution + 1e-9), 2, 6))
    low, middle, high = (float(f"{value:.{digits}g}") for value in (low, middle, high))
    return f"{middle:g}", f"{low:g} to {high:g}"


def _detail(view: FitView) -> dict[str, Any]:
    store, key = view.run.store, view.key
    hypers: dict[str, dict[str, tuple[str, str]]] = {}
    of_pieces: dict[str, dict[str, tuple[str, str]]] = {}
    for record in view.records:
        for name, values in zip(record.hyper_names, record.hypers.T, strict=True):
            levels = quantiles(values, record.weights, (0.16, 0.5, 0.84))
            hypers.setdefault(name, {})[record.row["model"]] = _interval(*levels)
        for name, spread in record.piece_hypers.items():
            of_pieces.setdefault(name, {})[record.row["model"]] = _interval(*spread)
    sources = []
    if sky.has(store, key, files.FLUX_CORRECTIONS):
        table = sky.flux_corrections(store, key).reset_index()
        pull = (table.correction_jy / table.error_jy).abs().sort_values(ascending=False)
        sources = table.loc[pull.index[:_SOURCES_LISTED]].to_dict("records")
    return {"fit": view.fit, "hypers": hypers, "of_pieces": of_pieces, "sources": sources}
