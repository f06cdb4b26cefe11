"""Finding collinear columns, so that they can be named."""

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
