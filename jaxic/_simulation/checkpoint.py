"""A folder of finished replications, from which a study resumes.

`study.json` holds the format, the study's arguments, and the criterion values of its
first replications. Each `chunk-*.npz` holds `format`, `study` (the id in `study.json`), `setting`,
`indices`, and the arrays named in `FIELDS`, each of shape (indices, criteria, candidates).
Format 2 adds those in `ESTIMATES`, of shape (indices, criteria, entries), and `statistic_probe`.
"""

import io
import json
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.files import create_once, write_atomically

FORMAT = 2
FIELDS = ("value", "penalty", "status", "bias", "excess_risk")
ESTIMATES = ("theta", "bse", "statistic")
# Format 1 was written with other quadrature nodes, and those agree only to their own accuracy.
_TOLERANCES = {1: {"rtol": 1e-5, "atol": 1e-6}, 2: {"rtol": 1e-8, "atol": 1e-10}}


class Checkpoint:
    """Opens or starts the folder of the study that `arguments` and `probe` identify.

    Functions cannot be compared across processes or versions, so the study is known by what it
    computes: `probes` hold the results of its first replications at each setting.
    """

    def __init__(
        self, folder: str | Path, arguments: dict[str, Any], probes: list[dict[str, np.ndarray]]
    ) -> None:
        self.folder = Path(folder)
        manifest = self.folder / "study.json"
        finite = _finite([[probe[name] for name in FIELDS] for probe in probes])
        self._statistics = [_finite(probe["statistic"]) for probe in probes]
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not manifest.exists():
                if any(self.folder.glob("chunk-*.npz")) and not manifest.exists():
                    raise self._refused("it has results but no study.json")
                fresh = {"format": FORMAT, "id": uuid.uuid4().hex, "arguments": arguments}
                create_once(manifest, json.dumps(fresh | {"probe": finite.tolist()}).encode())
            stored = json.loads(manifest.read_bytes())
            self._check_format(stored["format"])
            self.id = stored["id"]
            for name, value in arguments.items():
                if stored["arguments"][name] != value:
                    raise self._refused(f"it belongs to another study, with different {name}")
            if not _is_close(stored["probe"], finite, stored["format"]):
                raise self._refused("it belongs to another study, with another generator or model")
        except (OSError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise self._refused(f"study.json cannot be used ({error!r})") from error

    def save(self, setting: int, indices: np.ndarray, results: dict[str, np.ndarray]) -> None:
        content = io.BytesIO()
        labels: dict[str, Any] = {"format": FORMAT, "study": self.id, "setting": setting}
        labels["statistic_probe"] = self._statistics[setting]
        np.savez(content, allow_pickle=False, indices=indices, **labels, **results)
        name = f"chunk-{setting:04d}-{indices[0]:09d}-{indices[-1]:09d}.npz"
        write_atomically(self.folder / name, content.getvalue())

    def load(self) -> Iterator[tuple[int, np.ndarray, dict[str, np.ndarray]]]:
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
                    chunk = dict(stored)
                version, study = int(chunk["format"]), str(chunk["study"])
                found = int(chunk["setting"]), chunk["indices"], {k: chunk[k] for k in FIELDS}
                if version == 2 and study == self.id:
                    found[2].update(self._estimates(chunk))
            except (
                OSError,
                ValueError,
                KeyError,
                TypeError,
                EOFError,
                zipfile.BadZipFile,
            ) as error:
                raise InputError(
                    f"The checkpoint file {path} is damaged. Delete it, and it is computed again."
                ) from error
            self._check_format(version)
            if study != self.id:
                raise self._refused(f"{path.name} belongs to another study")
            yield found

    def _estimates(self, chunk: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """None, if the study now asks for a statistic that the chunk does not hold."""
        wanted = self._statistics[int(chunk["setting"])]
        if not wanted.size:
            return {k: chunk[k] for k in ESTIMATES} | {"statistic": chunk["statistic"][..., :0]}
        return {
            k: chunk[k] for k in ESTIMATES if _is_close(chunk["statistic_probe"], wanted, FORMAT)
        }

    def _check_format(self, version: int) -> None:
        if version not in _TOLERANCES:
            raise self._refused(f"it has format {version}, and this jaxic reads formats 1 and 2")

    def _refused(self, reason: str) -> InputError:
        return InputError(f"Cannot use the checkpoint {self.folder}: {reason}. Use a new folder.")


def _finite(values: Any) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0).ravel()


def _is_close(stored: Any, found: np.ndarray, version: int) -> bool:
    limits = _TOLERANCES[version]
    return np.shape(stored) == found.shape and np.allclose(
        stored, found, limits["rtol"], limits["atol"]
    )
