"""The run folder. A record counts only once its JSON file, written last, vouches for the rest."""

import hashlib
import json
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bayescal_ns.arrays import Floats
from bayescal_ns.atomic import replacing, write_json, write_text
from bayescal_ns.errors import BayesCalError
from bayescal_ns.results.cross_hands import CrossHandRecord
from bayescal_ns.results.lock import lock_folder
from bayescal_ns.results.mode_draws import ModeDraws
from bayescal_ns.results.records import FitRecord, PieceRecord, ResultRecord

FORMAT_VERSION = 1
EVIDENCE = "evidence.json"
GAINS = "gains.calh5"
CONFIGURATION = "resolved.toml"
REPORT = "report.html"
EVIDENCE_CSV = "evidence.csv"
EVIDENCE_TEX = "evidence.tex"
FIGURES = "figures"
INPUTS = "inputs.json"
PIECES = "pieces"
CROSS_HANDS = "cross_hands"
MISSING_SKY = "missing_sky.fits"
FLUX_CORRECTIONS = "flux_corrections.csv"
EXACT_CHAIN = ".exact"
"""Follows the root of a chain. No model's file name holds a dot."""
_REPORTED = (REPORT, EVIDENCE_CSV, EVIDENCE_TEX)
_SUMMARIES = (EVIDENCE, GAINS, CONFIGURATION, *_REPORTED)
"""What a run writes beside its records, and can write again from them."""
_FIGURE = re.compile(r"(evidence|winners|\w+-w\d{3,}-t\d{3,}_.+)\.pdf")
"""The names of the report's figures, which leave a user's own files in that folder alone."""
_LOG_ZERO = -1e30
"""Stands for ln 0 in a chain, as in PolyChord's files."""
_SKY = "sky.json"
_MARKER = ".bayescal-ns"

Record = TypeVar("Record", CrossHandRecord, FitRecord, PieceRecord, ResultRecord)


class Chain(NamedTuple):
    suffix: str  # of its root
    header: str  # says what it holds
    labels: dict[str, str]
    table: Floats  # a column for each label, then ln L′ at death and at birth


class DamagedRecordError(BayesCalError):
    """A stored file is not the one that was written."""


def slug(name: str) -> str:
    """Return a file name for a model. Two names never share one, even where case is ignored."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_]{0,39}", name):
        return name
    plain = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:30] or "model"
    return f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_json(path: Path) -> dict[str, Any]:
    """Return one of the run's JSON files, after checking its format version."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise damaged(path) from None
    if version != FORMAT_VERSION:
        raise BayesCalError(
            f"{path}: format {version} is from a later release; upgrade bayescal-ns"
        )
    return content


def damaged(path: Path) -> DamagedRecordError:
    return DamagedRecordError(f"{path} is missing or damaged; run the same job again to redo it")


class Store:
    """Reads and writes the records of one run."""

    def __init__(self, root: Path) -> None:
        self.root = root.expanduser().absolute()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder for this job. The lock ends with the process, however that ends."""
        if not (self.root / _MARKER).exists():
            for name in (*_SUMMARIES, "fits", "chains", FIGURES, PIECES):
                if (self.root / name).exists():
                    raise BayesCalError(
                        f"{self.root} holds {name}, but is no run folder; choose another --output"
                    )
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            lock = lock_folder(self.root)
            (self.root / _MARKER).touch()
        except OSError as error:
            raise BayesCalError(f"{self.root}: {error.strerror}; choose another --output") from None
        try:
            yield
        finally:
            lock.release()

    def fit_folder(self, key: str) -> Path:
        return self.root / "fits" / key

    def model_folder(self, key: str, name: str) -> Path:
        return self.fit_folder(key) / "models" / slug(name)

    def scratch(self, key: str, name: str) -> Path:
        """Where an unfinished model keeps its checkpoints."""
        return self.model_folder(key, name) / "unfinished"

    def chain_root(self, key: str, name: str) -> Path:
        """What ``anesthetic.read_chains`` takes."""
        return self.root / "chains" / f"{key}_{slug(name)}"

    def _chain_files(self, key: str, name: str, *suffixes: str) -> list[Path]:
        """Return the table and the names of these chains; by default, of all that may exist."""
        root, ends = self.chain_root(key, name), ("_dead-birth.txt", ".paramnames")
        stems = [root.name + suffix for suffix in suffixes or ("", EXACT_CHAIN)]
        return [root.with_name(stem + end) for stem in stems for end in ends]

    def save_fit(self, fit: FitRecord) -> None:
        self._save(fit, self.fit_folder(fit.key) / "fit", [])

    def fit_fingerprint(self, key: str) -> dict[str, Any]:
        return read_json(self.fit_folder(key) / "fit.json")["fields"]["fingerprint"]

    def load_fit(self, key: str) -> FitRecord:
        return self._load(FitRecord, self.fit_folder(key) / "fit")

    def save_model(self, key: str, record: ResultRecord, chains: Sequence[Chain]) -> None:
        name, files = record.row["model"], []
        for suffix, header, labels, table in chains:
            numbers, names = self._chain_files(key, name, suffix)
            with replacing(numbers) as scratch:
                np.savetxt(scratch, np.maximum(table, _LOG_ZERO), fmt="%.17g", header=header)
            write_text(names, "".join(f"{column}\t{label}\n" for column, label in labels.items()))
            files += [numbers, names]
        self._save(record, self.model_folder(key, name) / "result", files)
        shutil.rmtree(self.scratch(key, name), ignore_errors=True)

    @property
    def pieces(self) -> "Store":
        """Where a joined job keeps its pieces."""
        return Store(self.root / PIECES)

    def save_piece(self, key: str, record: PieceRecord) -> None:
        name = record.row["model"]
        self._save(record, self.model_folder(key, name) / "result", [])
        shutil.rmtree(self.scratch(key, name), ignore_errors=True)

    def load_piece(self, key: str, name: str) -> PieceRecord:
        return self._load(PieceRecord, self.model_folder(key, name) / "result")

    def save_cross_hands(self, records: Sequence[CrossHandRecord]) -> None:
        """Replace all that there were. The run is unfinished until its summaries are written."""
        if records or (self.root / CROSS_HANDS).exists():
            (self.root / EVIDENCE).unlink(missing_ok=True)
        for path in (self.root / CROSS_HANDS).glob("w*-t*.*"):
            path.unlink()
        for each in records:
            self._save(each, self.root / CROSS_HANDS / each.row["place"], [])

    def load_cross_hands(self) -> list[CrossHandRecord]:
        paths = sorted((self.root / CROSS_HANDS).glob("w*-t*.json"))
        return [self._load(CrossHandRecord, path.with_suffix("")) for path in paths]

    def result_checksum(self, key: str, name: str) -> str:
        return checksum(self.model_folder(key, name) / "result.json")

    def copy_model(self, source: "Store", key: str, name: str, row: dict[str, Any]) -> None:
        """Copy a result from another run, to the fit and the name that ``row`` gives it."""
        record, place = source.load_model(key, name), (row["fit"], row["model"])
        folder = self.model_folder(*place)
        pairs = zip(source._chain_files(key, name), self._chain_files(*place), strict=True)
        chains = {original: copy for original, copy in pairs if original.exists()}
        inputs = {source.model_folder(key, name) / INPUTS: folder / INPUTS}
        for original, copy in (chains | inputs).items():
            with replacing(copy) as scratch:
                shutil.copyfile(original, scratch)
        own = {column: row[column] for column in record.row}
        self._save(replace(record, row=own), folder / "result", list(chains.values()))

    def has_model(self, key: str, name: str) -> bool:
        return (self.model_folder(key, name) / "result.json").exists()

    def has_work(self, key: str, name: str | None = None) -> bool:
        """Whether one model of a fit, or any, has a result or a checkpoint."""
        models, folder = self.fit_folder(key) / "models", "*" if name is None else slug(name)
        patterns = f"{folder}/result.json", f"{folder}/unfinished/[!.]*"
        return any(any(models.glob(pattern)) for pattern in patterns)

    def load_model(self, key: str, name: str) -> ResultRecord:
        return self._load(ResultRecord, self.model_folder(key, name) / "result")

    def discard_result(self, key: str, name: str) -> None:
        """Remove a result, after everything that quotes it."""
        self._discard_summaries(key)
        (self.model_folder(key, name) / "result.json").unlink(missing_ok=True)
        for path in self._chain_files(key, name):
            path.unlink(missing_ok=True)

    def discard_model(self, key: str, name: str) -> None:
        """Remove the same, with any unfinished work and the record of its inputs."""
        self.discard_result(key, name)
        shutil.rmtree(self.scratch(key, name), ignore_errors=True)
        shutil.rmtree(self.model_folder(key, name), ignore_errors=True)

    def discard_fit(self, key: str) -> None:
        self._discard_summaries(key)
        shutil.rmtree(self.fit_folder(key), ignore_errors=True)
        for path in (self.root / "chains").glob(f"{key}_*"):
            path.unlink(missing_ok=True)

    def _discard_summaries(self, key: str) -> None:
        for name in _SUMMARIES:
            (self.root / name).unlink(missing_ok=True)
        self.discard_report()
        self.discard_sky(key)

    def discard_report(self) -> None:
        for name in _REPORTED:
            (self.root / name).unlink(missing_ok=True)
        for path in (self.root / FIGURES).glob("*.pdf"):
            if _FIGURE.fullmatch(path.name):
                path.unlink(missing_ok=True)

    def sky_model(self, key: str) -> str | None:
        """Return the model whose missing sky and flux corrections a fit's folder holds."""
        try:
            return read_json(self.fit_folder(key) / _SKY)["model"]
        except DamagedRecordError:
            return None

    def mark_sky(self, key: str, name: str) -> None:
        write_json(self.fit_folder(key) / _SKY, {"format_version": FORMAT_VERSION, "model": name})

    def discard_sky(self, key: str) -> None:
        for name in (_SKY, MISSING_SKY, FLUX_CORRECTIONS):
            (self.fit_folder(key) / name).unlink(missing_ok=True)

    def _save(self, record: Record, stem: Path, others: list[Path]) -> None:
        arrays: Any = {k: v for k, v in vars(record).items() if isinstance(v, np.ndarray)}
        in_modes = {k: v for k, v in vars(record).items() if isinstance(v, ModeDraws)}
        nested = {f"{k}.{name}": e for k, v in in_modes.items() for name, e in vars(v).items()}
        with replacing(stem.with_suffix(".npz")) as scratch:
            np.savez(scratch, **arrays, **nested)
        stored = arrays | in_modes
        files = [stem.with_suffix(".npz"), *others]
        content = {
            "format_version": FORMAT_VERSION,
            "files": {path.relative_to(self.root).as_posix(): checksum(path) for path in files},
            "fields": {k: v for k, v in vars(record).items() if k not in stored and v is not None},
        }
        write_json(stem.with_suffix(".json"), content)

    def _load(self, cls: type[Record], stem: Path) -> Record:
        content = read_json(stem.with_suffix(".json"))
        for name, expected in content["files"].items():
            if not (self.root / name).is_file() or checksum(self.root / name) != expected:
                raise damaged(self.root / name)
        with np.load(stem.with_suffix(".npz")) as file:
            arrays = {name: file[name] for name in file if "." not in name}
            if nested := {name.partition(".")[2]: file[name] for name in file if "." in name}:
                arrays["theta"] = ModeDraws(**nested)
        return cls(**content["fields"], **arrays)
