"""Decide which stored work still belongs to this job, and replace none of it unasked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bayescal_ns.atomic import write_json
from bayescal_ns.config.load import Config
from bayescal_ns.errors import BayesCalError
from bayescal_ns.pipeline import fingerprint
from bayescal_ns.pipeline.fitting import title
from bayescal_ns.progress import Progress, log
from bayescal_ns.results.changes import changes
from bayescal_ns.results.records import FitRecord
from bayescal_ns.results.store import FORMAT_VERSION, INPUTS, DamagedRecordError, Store, read_json


@dataclass
class Resumer:
    config: Config
    store: Store
    overwrite: bool

    def __post_init__(self) -> None:
        competitors = self.config.competitors.items()
        self._inputs = {name: fingerprint.of_competitor(c, self.config) for name, c in competitors}

    def _refuse(self, what: str, changed: list[str]) -> None:
        if changed and not self.overwrite:
            raise BayesCalError(
                f"{self.store.root} holds {what} from before a change of {', '.join(changed)}; "
                "choose another --output, or add --overwrite to replace it"
            )

    def model_changes(self, key: str, name: str, **current: dict[str, Any]) -> list[str]:
        if not self.store.has_work(key, name):
            return []
        try:
            stored = read_json(self.store.model_folder(key, name) / INPUTS)
        except DamagedRecordError:
            return [f"its {INPUTS}"]
        return [part for kind, now in current.items() for part in changes(stored[kind], now)]

    def check_settings(self, key: str) -> None:
        """Refuse what can be refused before any data are read."""
        for name, inputs in self._inputs.items():
            self._refuse(f"work on {name!r}", self.model_changes(key, name, inputs=inputs))

    def reconcile(self, record: FitRecord, outputs: dict[str, dict[str, Any]]) -> None:
        """Leave in the fit's folder only what belongs to these data and these models.

        ``outputs`` describes what each model's plug-ins return.
        """
        key, store = record.key, self.store
        if store.has_work(key):
            try:
                changed = changes(store.fit_fingerprint(key), record.fingerprint)
            except DamagedRecordError:
                changed = ["its fit.json"]
            self._refuse(f"results for {key}", changed)
            if changed:
                log.info("replacing the results for %s (changed: %s)", key, ", ".join(changed))
                store.discard_fit(key)

        current = {
            name: {"inputs": self._inputs[name], "outputs": each} for name, each in outputs.items()
        }
        stale = {name: self.model_changes(key, name, **now) for name, now in current.items()}
        for name, changed in stale.items():
            self._refuse(f"work on {name!r}", changed)
        if not (store.has_work(key) and _is_whole(store, key)):
            store.save_fit(record)
        for name, changed in stale.items():
            if changed:
                log.info("replacing %r on %s (changed: %s)", name, key, ", ".join(changed))
                store.discard_model(key, name)
            if not store.has_work(key, name):
                content = {"format_version": FORMAT_VERSION, **current[name]}
                write_json(store.model_folder(key, name) / INPUTS, content)


def is_finished(store: Store, key: str, name: str, load: Callable[[str, str], object]) -> bool:
    """A result that ``load`` finds damaged is discarded."""
    if not store.has_model(key, name):
        return False
    progress = Progress(title(key, name))
    try:
        load(key, name)
    except DamagedRecordError:
        log.warning("%s: its stored files are damaged, so it runs again", progress.title)
        store.discard_result(key, name)
        return False
    log.info("%s: finished earlier", progress.title)
    progress.skip()
    return True


def _is_whole(store: Store, key: str) -> bool:
    try:
        store.load_fit(key)
    except DamagedRecordError:
        return False
    return True
