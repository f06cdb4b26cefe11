"""A folder of finished replications, from which a study resumes.

Format 1: `study.json` holds the format, the study's arguments, and the criterion values of its
first replications. Each `chunk-*.npz` holds `format`, `study` (the id in `study.json`), `setting`,
`indices`, and the arrays named in `FIELDS`, each of shape (indices, criteria, candidates).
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
from jaxic._base.files import write_atomically

FORMAT = 1
FIELDS = ("value", "penalty", "status", "bias", "excess_risk")


class Checkpoint:
    """Opens or starts the folder of the study that `arguments` and `probe` identify.

    Functions cannot be compared across processes or versions, so the study is known by what it
    computes: `probe` holds numbers from its first replications.
    """

    def __init__(self, folder: str | Path, arguments: dict[str, Any], probe: np.ndarray) -> None:
        self.folder = Path(folder)
        manifest = self.folder / "study.json"
        finite = np.where(np.isfinite(probe), probe, 0.0).ravel()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not manifest.exists():
                if any(self.folder.glob("chunk-*.npz")):
                    raise self._refused("it has results but no study.json")
                fresh = {"format": FORMAT, "id": uuid.uuid4().hex, "arguments": arguments}
                write_atomically(manifest, json.dumps(fresh | {"probe": finite.tolist()}).encode())
            stored = json.loads(manifest.read_bytes())
            self._check_format(stored["format"])
            self.id = stored["id"]
            for name, value in arguments.items():
                if stored["arguments"][name] != value:
                    raise self._refused(f"it belongs to another study, with different {name}")
            if not np.allclose(stored["probe"], finite, rtol=1e-8, atol=1e-10):
                raise self._refused("it belongs to another study, with another generator or model")
        except (OSError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise self._refused(f"study.json cannot be used ({error!r})") from error

    def save(self, setting: int, indices: np.ndarray, results: dict[str, np.ndarray]) -> None:
        content = io.BytesIO()
        labels: dict[str, Any] = {"format": FORMAT, "study": self.id, "setting": setting}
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

    def _check_format(self, version: int) -> None:
        if version != FORMAT:
            raise self._refused(f"it has format {version}, and this jaxic reads format {FORMAT}")

    def _refused(self, reason: str) -> InputError:
        return InputError(f"Cannot use the checkpoint {self.folder}: {reason}. Use a new folder.")
