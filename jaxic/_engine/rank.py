"""The geometry of a design, on the host: collinear columns by name, and leverages."""

import numpy as np

from jaxic._engine.linalg import DEPENDENT

_BLOCK_ROWS = 16384


def triangle(values: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """A small matrix whose columns have the same lengths and angles as those of `values[rows]`."""
    factor = np.zeros((0, values.shape[1]))
    for start in range(0, len(values), _BLOCK_ROWS):
        block = values[start : start + _BLOCK_ROWS]
        block = block if rows is None else block[rows[start : start + _BLOCK_ROWS]]
        if len(block):
            factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    return factor


def aliases(factor: np.ndarray) -> dict[int, np.ndarray]:
    """Each column that repeats earlier ones, with the positions of those it is made from."""
    lengths = np.linalg.norm(factor, axis=0)
    columns = factor / np.where(lengths > 0, lengths, 1)
    recipes = np.eye(columns.shape[1])
    found = {}
    for j in range(columns.shape[1]):
        length = np.linalg.norm(columns[:, j])
        if length <= DEPENDENT * np.linalg.norm(recipes[j]):
            found[j] = np.flatnonzero(np.abs(recipes[j, :j]) > DEPENDENT * np.abs(recipes[j]).max())
            continue
        shares = columns[:, j] @ columns[:, j + 1 :] / length**2
        columns[:, j + 1 :] -= np.outer(columns[:, j], shares)
        recipes[j + 1 :] -= np.outer(shares, recipes[j])
    return found


def collinear(factor: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Whether each mask frees columns that are collinear."""
    found = aliases(factor)
    if not found:
        return np.zeros(len(masks), bool)
    involved = np.unique(np.concatenate([list(found), *found.values()]).astype(int))
    patterns, which = np.unique(masks[:, involved], axis=0, return_inverse=True)
    verdicts = [bool(aliases(factor[:, involved[pattern]])) for pattern in patterns]
    return np.array(verdicts)[which.ravel()]


def describe(found: dict[int, np.ndarray], names: list[str]) -> str:
    def one(column: int, sources: np.ndarray) -> str:
        others = [names[k] for k in sources if names[k] != "Intercept"]
        if not others:
            return f"{names[column]!r} is constant"
        return f"{names[column]!r} is a combination of {', '.join(map(repr, others))}"

    return "; ".join(one(*item) for item in list(found.items())[:6])


def spans_a_constant(values: np.ndarray, rows: np.ndarray | None = None) -> bool:
    """Whether a regression on those rows of `values` has an intercept, however it is coded."""
    if ((values == values[0]).all(0) & (values[0] != 0)).any():
        return True
    whole = np.column_stack([values, np.ones(len(values))])
    return values.shape[1] in aliases(triangle(whole, rows))


def leverages(factor: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """v' (V'V)^-1 v for each row v of `predicted`, where `factor` is the `triangle` of V.

    Columns of V that repeat earlier ones are left out, as its regression leaves them out.
    """
    kept = np.delete(np.arange(factor.shape[1]), [*aliases(factor)])
    lengths = np.linalg.norm(factor[:, kept], axis=0)
    to_unit = np.zeros((factor.shape[1], len(kept)))
    to_unit[kept] = (
        np.linalg.inv(np.linalg.qr(factor[:, kept] / lengths, mode="r")) / lengths[:, None]
    )
    blocks = np.split(predicted, range(_BLOCK_ROWS, len(predicted), _BLOCK_ROWS))
    return np.concatenate([np.sum((block @ to_unit) ** 2, axis=1) for block in blocks])


def span(values: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal columns, less any direction that is negligible beside the columns' `lengths`."""
    lengths = np.linalg.norm(values, axis=0) if lengths is None else lengths
    directions, sizes, _ = np.linalg.svd(
        values / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    return directions[:, sizes > 1e-8]


def within(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The `triangle` of what varies within groups. Rows whose `group` is -1 are left out."""
    is_used, counts = group >= 0, np.bincount(group + 1)
    means = np.array([np.bincount(group + 1, part) for part in values.T]).reshape(-1, len(counts)).T
    means = means / np.maximum(counts, 1)[:, None]
    blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(values), _BLOCK_ROWS))
    left = triangle(
        np.vstack([triangle(values[own] - means[group[own] + 1], is_used[own]) for own in blocks])
    )
    spread = np.linalg.norm(left, axis=0)
    return left * (spread > DEPENDENT * np.sqrt(spread**2 + counts[1:] @ means[1:] ** 2))
