"""One point of the grid, in a study of a prepared analysis."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxic._analysis import inputs, replicating
from jaxic._analysis.lowerings import Lowering, Report, check_alike, lowerings, needed_columns
from jaxic._analysis.questions import Question
from jaxic._analysis.ranking import unidentified
from jaxic._analysis.replicating import Asked, Sample, on_the_device
from jaxic._analysis.shared import Analysis
from jaxic._base.errors import InputError, JaxicError, Tally, listing
from jaxic._base.method import Method
from jaxic._base.status import Status
from jaxic._designs.histories.cuts import are_steps
from jaxic._search.job import job_for
from jaxic._search.preparation import fit_shared, raise_for_failure
from jaxic._search.scorer import Scorer
from jaxic._simulation.cells import Layout, digest_of, unmeasured
from jaxic._simulation.checkpoint import TEXTS, Origin
from jaxic._simulation.chunks import Chunks
from jaxic._simulation.host_draws import ONE_AT_A_TIME, HostGenerator
from jaxic._simulation.replication import PILOT, RISK, TESTING, TRAINING
from jaxic._simulation.reported import FIGURES
from jaxic._simulation.truths import Parameter
from jaxic._tables.columns import as_pandas

_PILOT_ROWS, _MOST_PILOT_ROWS, _PILOT_SAMPLES = 50_000, 500_000, 50
_LOG_OF_NO_HAZARD = -300.0  # since minus infinity times zero is NaN
_SPARE_SAMPLES = 20  # that may stand in for a fresh one that is refused


class _Read(NamedTuple):
    analysis: Analysis
    sample: Sample
    questions: list[Question]
    asked: list[Asked]
    dropped: str  # the warning that `select` would give, if rows are left out


class TableCell(NamedTuple):
    generator: HostGenerator
    lowerings: tuple[Lowering, ...]
    reports: tuple[Report, ...]
    columns: frozenset[str]  # that a sample must have
    layout: Layout
    chunks: Chunks
    digest: str  # of the analysis
    judge: Lowering | None = None  # whose one method's loss is the risk
    # Each criterion's limit for each candidate, and last the judge's for the largest.
    limits: np.ndarray | None = None
    is_drawn_on_the_host: bool = True

    def frame(self, stream: int, index: int, copy: int = 0) -> pd.DataFrame | None:
        """None if it has no rows."""
        drawn = self.generator.drawn(stream, index, copy)
        if not (names := _column_names(drawn)) >= self.columns:
            found = f"lacks the columns {listing(sorted(self.columns - names))}"
            raise InputError(
                f"What {self.generator.name} returns {found}. It must be a frame or a dict of "
                "columns, like the table that was prepared."
            )
        return as_pandas(drawn) if np.size(drawn[min(self.columns)]) else None

    def origin(self) -> Origin:
        return Origin(self.digest, "none", "")

    def digests(self, indices: np.ndarray) -> str:
        def of_replication(index: int) -> str:
            copies = [(TRAINING, 0), *((TESTING, k) for k in range(self.layout.test_samples))]
            return digest_of_frames([self.frame(own, index, k) for own, k in copies], self.columns)

        with ONE_AT_A_TIME:
            return "".join(map(of_replication, indices.tolist()))

    def run(self, indices: np.ndarray, is_stored: bool = False) -> dict[str, np.ndarray]:
        (m, p), front = self.layout.masks.shape, (len(indices), len(self.layout.methods))
        n_rows = sum(len(own.order) for own in self.reports)
        widths = {"penalty": m, "theta": p, "bse": p, "statistic": 0}
        found = {name: np.full((*front, width), np.nan) for name, width in widths.items()}
        found |= {name: np.full((*front, 1), "", object) for name in TEXTS}
        found["value"] = np.full((*front, m), np.inf)
        found["status"] = np.full((*front, m), Status.REFUSED, np.int32)
        found["reported"] = np.full((*front, n_rows * len(FIGURES)), np.nan)
        with ONE_AT_A_TIME:
            frames = [self.frame(TRAINING, index) for index in indices.tolist()]
        thetas = np.full((*front, m, p), np.nan)
        samples = [self._score(own, frames, found, thetas) for own in self.lowerings]
        found |= {name: found[name].astype(str) for name in TEXTS} | unmeasured((*front, m))
        if self.limits is not None:
            found |= self._measured(indices, samples, thetas)
        return found | ({"samples": np.array(self.digests(indices))} if is_stored else {})

    def _read(self, lowering: Lowering, frame: Any, reports: Sequence[Report] = ()) -> _Read | str:
        """The cause, if `select` would refuse it."""
        if frame is None:
            return "The sample has no rows."
        try:
            with ONE_AT_A_TIME, Tally.muted() as said:
                analysis = lowering.read(frame)
                kept = analysis.reading.kept
                dropped = next(iter([*said, *kept.cautions]), "") if kept.n_dropped else ""
                questions = [report.question(analysis) for report in reports]
                asked = [Asked.of(analysis, question) for question in questions]
                return _Read(analysis, Sample.of(analysis), questions, asked, dropped)
        except JaxicError as error:
            return str(error)

    def _score(
        self, lowering: Lowering, frames: list[Any], found: dict[str, Any], thetas: np.ndarray
    ) -> dict[int, Sample]:
        """Fill in those criteria's results. Returns the samples that could be read."""
        usable, masks, places = {}, self.layout.masks, [*lowering.places]
        for r, frame in enumerate(frames):
            if isinstance(read := self._read(lowering, frame, self.reports), str):
                found["cause"][r, places] = read
            else:
                usable[r], found["dropped"][r, places] = read, read.dropped
        items = [
            (own.sample, unidentified(own.analysis, masks), own.asked) for own in usable.values()
        ]
        results = on_the_device(replicating.scored, lowering.methods, items, masks)
        for (r, read), result in zip(usable.items(), results, strict=True):
            for name in ("value", "penalty", "status"):
                found[name][r, places] = result[name]
            thetas[r, places] = result["thetas"]
            for k in np.flatnonzero(np.isfinite(result["value"]).any(1)):
                own = jax.tree.map(itemgetter(k), result)
                found["theta"][r, places[k]], found["bse"][r, places[k]] = own["theta"], own["bse"]
                found["reported"][r, places[k]] = self._reported(read.questions, own["reported"])
        return {r: read.sample for r, read in usable.items()}

    def _reported(self, questions: list[Question], results: list[Any]) -> np.ndarray:
        parts = [np.zeros((0, len(FIGURES)))]
        for report, question, (averages, cov) in zip(self.reports, questions, results, strict=True):
            try:
                parts.append(report.figures(question, averages, replicating.spread_of(cov)))
            except InputError:  # a ratio of means that are not positive
                parts.append(np.full((len(report.order), len(FIGURES)), np.nan))
        return np.concatenate(parts).ravel()

    def _measured(
        self, indices: np.ndarray, samples: list[dict[int, Sample]], thetas: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The loss at the limit has the same mean in every sample, and takes out most noise."""
        assert self.limits is not None and self.judge is not None
        shape, copies = thetas.shape[:3], range(self.layout.test_samples)
        points = [np.vstack([*own, self.limits]) for own in thetas]
        points = [np.where(np.isneginf(own), _LOG_OF_NO_HAZARD, own) for own in points]

        def losses(lowering: Lowering, methods: Any, own: dict[int, Sample]) -> np.ndarray:
            found = np.full((len(indices), len(methods), len(points[0])), np.nan)
            items = [(sample, points[r]) for r, sample in own.items()]
            each = on_the_device(replicating.loss_at, methods, items)
            found[[*own]] = np.reshape(each, (len(own), *found.shape[1:]))
            return found

        bias, risk = np.zeros(shape), np.zeros(shape)
        judged = [(own, samples[k]) for k, own in enumerate(self.lowerings)]
        if all(own.design is not self.judge.design for own in self.lowerings):
            judged.append((self.judge._replace(places=()), {}))
        for lowering, own in judged:
            is_judge = lowering.design is self.judge.design
            methods = (*lowering.methods, *(self.judge.methods if is_judge else ()))
            total = -losses(lowering, methods, own)
            for copy in copies:
                fresh = {r: self._fresh(lowering, i, copy) for r, i in enumerate(indices.tolist())}
                read = {r: one for r, one in fresh.items() if one is not None}
                found = losses(lowering, methods, {r: one.sample for r, one in read.items()})
                total += found / len(copies)
                for r, one in read.items() if is_judge else ():
                    reading = one.analysis.reading
                    above = found[r, -1, : risk[0].size] - found[r, -1, -1]
                    people = reading.frequency[reading.members].sum()
                    risk[r] += above.reshape(shape[1:]) / (people * len(copies))
                risk[[r for r in fresh if is_judge and r not in read]] = np.nan
            for k, c in enumerate(lowering.places):
                at_estimates, at_limits = total[:, k, :-1].reshape(-1, 2, *shape[1:]).swapaxes(0, 1)
                bias[:, c] = at_estimates[:, c] - at_limits[:, c]
        # A step that had no events has no hazard, which fresh events make infinitely wrong.
        is_infinite = (
            np.isinf(thetas) & np.isfinite(self.limits[:-1]).reshape(thetas.shape[1:])
        ).any(-1)
        return {
            k: np.where(is_infinite, np.inf, v) for k, v in (("bias", bias), ("excess_risk", risk))
        }

    def _fresh(self, lowering: Lowering, index: int, copy: int) -> _Read | None:
        for spare in range(_SPARE_SAMPLES):
            with ONE_AT_A_TIME:
                frame = self.frame(TESTING, index, copy + spare * self.layout.test_samples)
            if not isinstance(read := self._read(lowering, frame), str):
                return read
        return None


def _column_names(drawn: Any) -> set[str]:
    return {*map(str, drawn if isinstance(drawn, dict) else getattr(drawn, "columns", ()))}


def digest_of_frames(frames: Sequence[pd.DataFrame | None], columns: frozenset[str]) -> str:
    each = (pd.util.hash_pandas_object(own[sorted(columns)]) for own in frames if own is not None)
    return hashlib.blake2b(
        b"".join(own.to_numpy().tobytes() for own in each), digest_size=8
    ).hexdigest()


def table_cell(
    first: Analysis,
    masks: np.ndarray,
    again: Callable[..., Analysis],
    generator: HostGenerator,
    methods: tuple[Method, ...],
    report: Any,
    test_samples: int | None,
    for_risk: Any,
    chunk_size: int | None,
) -> TableCell:
    """`for_risk` is the analysis whose weights measure the risk, or a propensity for it."""
    if not isinstance(report, Mapping | None):
        raise InputError("report must map each method to its arguments, as {'effects': {}} does.")
    analyses, ways = zip(*lowerings(first, methods, again), strict=True)
    reports = tuple(Report.of(analyses[0], *item) for item in (report or {}).items())
    request, names = first.reading.request, first.names(lambda _, step: f"step {step + 1}")
    if request.has_steps and request.baseline and not are_steps(request.periods):
        if test_samples or for_risk is not None:
            raise InputError(
                "Each sample cuts its own steps, and gives no hazard outside them, so its loss on "
                "fresh data is infinite. To measure biases and risks, prepare with up to 20 listed "
                "periods, as periods=[0, 1, 2, 5]."
            )
        test_samples = 0
    labels = pd.concat([own.labels for own in reports], ignore_index=True) if reports else None
    parameters = [Parameter(k, name, name) for k, name in enumerate(names)]
    layout = Layout(
        methods, masks, 1 if test_samples is None else test_samples, parameters, None, labels
    )
    judge = _judge(analyses, for_risk, again)
    columns = {name for own in (*analyses, judge) for name in needed_columns(own.design)}
    columns |= {own.arguments["by"] for own in reports} - {None}
    size = chunk_size or replicating.room_for(
        sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(Sample.of(first)))
    )
    arguments = [repr(own.arguments) for own in reports]
    digest = digest_of([(own.model, own.units) for own in (*analyses, judge)] + [repr(arguments)])
    cell = TableCell(
        generator, ways, reports, frozenset(columns), layout, Chunks(size, size, size, size), digest
    )
    generator.check(lambda index: digest_of_frames([cell.frame(TRAINING, index)], cell.columns))
    if not layout.test_samples:
        return cell
    has_weights = not (judge.lowered.model.is_learned or judge.lowered.weighted)
    own = Lowering(judge.design, (RISK if has_weights else judge.method,), ())
    with Tally.muted():
        return cell._replace(judge=own, limits=_limits(cell, own))


def _judge(analyses: Sequence[Analysis], for_risk: Any, again: Callable[..., Analysis]) -> Analysis:
    if for_risk is None:
        return next((own for own in analyses if not own.method.augmented), analyses[0])
    if not isinstance(for_risk, Analysis):
        plain = {"criterion": "ipwic", "estimator": None, "outcome_model": None, "truncate": None}
        return again(propensity=for_risk, risk="target", **plain)
    check_alike(analyses[0], for_risk, "The analysis in risk_propensity")
    return for_risk


def _limits(cell: TableCell, judge: Lowering) -> np.ndarray:
    """The estimates from many samples, pooled into one."""
    frames, rows = list[pd.DataFrame](), 0
    for index in range(_PILOT_ROWS):
        if (frame := cell.frame(PILOT, index)) is not None:
            frames, rows = [*frames, frame], rows + len(frame)
        if rows >= _MOST_PILOT_ROWS or (rows >= _PILOT_ROWS and index >= _PILOT_SAMPLES):
            break
    masks, found = cell.layout.masks, {}
    table = inputs.stacked(judge.design.coding.request, frames)

    def fitted(analysis: Analysis, method: Method) -> Any:
        if (key := (id(analysis.design), method.estimator)) not in found:
            plain = Method(method.criterion, method.estimator, "target", False)
            shared = fit_shared(job_for(analysis.model, analysis.units, plain, len(masks)))
            raise_for_failure(shared)
            thetas = Scorer(shared, ("theta", "status"), len(masks)).scores(masks).theta
            found[key] = thetas, shared.job.narrowed(np.asarray(shared.largest.theta))
        return found[key]

    try:
        limits, read = [None] * len(cell.layout.methods), {}
        for lowering in cell.lowerings:
            read[id(lowering.design)] = analysis = lowering.read(table)
            for place, method in zip(lowering.places, lowering.methods, strict=True):
                limits[place] = fitted(analysis, method)[0]
        best = fitted(read.get(id(judge.design)) or judge.read(table), judge.methods[0])[1]
    except JaxicError as error:
        raise type(error)(
            f"The analysis could not be fitted to a large sample. {error} With test_samples=0, the "
            "study runs without biases and risks."
        ) from error
    return np.vstack([*limits, best])  # type: ignore[list-item]
