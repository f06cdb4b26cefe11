"""A folder of finished replications, from which a study resumes.

`study.json` holds the format, the study's arguments, and the criterion values of its
first replications. Each `chunk-*.npz` holds `format`, `study` (the id in `study.json`), `setting`,
`indices`, and the arrays named in `FIELDS`, each of shape (indices, criteria, candidates).
Format 2 adds those in `ESTIMATES`, of shape (indices, criteria, entries), and `statistic_probe`.
Format 3 has the fields of `Origin` in place of that probe.
Format 4, in a study of tables, adds `reported`: the estimate, error and limits of each reported row
in turn. It also adds those in `TEXTS`, of shape (indices, criteria, 1): why a sample was refused,
and why any of its rows were left out.
"""

import io
import json
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.files import create_once, write_atomically

FORMAT = 4
FIELDS = ("value", "penalty", "status", "bias", "excess_risk")
ESTIMATES = ("theta", "bse", "statistic")
TEXTS = ("cause", "dropped")
# Format 1 was written with other quadrature nodes, and those agree only to their own accuracy.
_TOLERANCES = {1: (1e-5, 1e-6), 2: (1e-8, 1e-10), 3: (1e-8, 1e-10), 4: (1e-8, 1e-10)}


class Origin(NamedTuple):
    """Digests of what computed a chunk. An empty one means that it cannot be known."""

    functions: str  # the generator, unless it is drawn on the host, and the model
    statistic_function: str
    samples: str  # those drawn on the host, with a digest for each replication in turn


class Chunk(NamedTuple):
    setting: int
    indices: np.ndarray
    results: dict[str, np.ndarray]
    origin: Origin | None  # formats 1 and 2 do not record it
    version: int = FORMAT


class Checkpoint:
    """Opens or starts the folder of the study that `arguments` and `probe` identify.

    `probes` hold the results of the first replications at each setting. They show at once that a
    folder is another study's. A rarer difference shows in each chunk's `Origin`.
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
                    raise self.refused("it has results but no study.json")
                fresh = {"format": FORMAT, "id": uuid.uuid4().hex, "arguments": arguments}
                create_once(manifest, json.dumps(fresh | {"probe": finite.tolist()}).encode())
            stored = json.loads(manifest.read_bytes())
            self._check_format(stored["format"])
            self.id = stored["id"]
            for name, value in arguments.items():
                if stored["arguments"][name] != value:
                    raise self.refused(f"it belongs to another study, with different {name}")
            if not _is_close(stored["probe"], finite, stored["format"]):
                raise self.refused("it belongs to another study, with another generator or model")
        except (OSError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise self.refused(f"study.json cannot be used ({error!r})") from error

    def save(self, chunk: Chunk) -> None:
        assert chunk.origin is not None
        content, (setting, indices, results, *_) = io.BytesIO(), chunk
        labels: dict[str, Any] = {"format": FORMAT, "study": self.id, "setting": setting}
        labels |= chunk.origin._asdict()
        np.savez(content, allow_pickle=False, indices=indices, **labels, **results)
        name = f"chunk-{setting:04d}-{indices[0]:09d}-{indices[-1]:09d}.npz"
        try:
            write_atomically(self.folder / name, content.getvalue())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the checkpoint {self.folder}: {error.strerror}. What it holds is "
                "whole, so make room and run the study again",
            ) from error

    def load(self) -> Iterator[Chunk]:
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
                    content = dict(stored)
                self._check_format(int(content["format"]))
                if str(content["study"]) != self.id:
                    raise self.refused(f"{path.name} belongs to another study")
                chunk = self._chunk(content)
            except InputError:
                raise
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
            yield chunk

    def _chunk(self, content: dict[str, np.ndarray]) -> Chunk:
        version, setting = int(content["format"]), int(content["setting"])
        results = {name: content[name] for name in (*FIELDS, *ESTIMATES * (version > 1))}
        results |= {name: content[name] for name in (*TEXTS, "reported") if name in content}
        if version == 2 and not _is_close(content["statistic_probe"], self._statistics[setting], 2):
            del results["statistic"]
        origin = Origin(*(str(content[name]) for name in Origin._fields)) if version > 2 else None
        return Chunk(setting, content["indices"], results, origin, version)

    def _check_format(self, version: int) -> None:
        if version not in _TOLERANCES:
            raise self.refused(f"it has format {version}, and this jaxic reads formats 1 to 4")

    def refused(self, reason: str) -> InputError:
        return InputError(f"Cannot use the checkpoint {self.folder}: {reason}. Use a new folder.")


def _finite(values: Any) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0).ravel()


def _is_close(stored: Any, found: np.ndarray, version: int) -> bool:
    return np.shape(stored) == found.shape and np.allclose(stored, found, *_TOLERANCES[version])
