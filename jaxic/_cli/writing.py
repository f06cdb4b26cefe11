"""Result tables as CSV and JSON."""

import json
import math
from typing import Any

import pandas as pd


def as_csv(table: pd.DataFrame) -> str:
    def inert(value: Any) -> Any:
        # A spreadsheet runs a cell that starts with one of these as a formula.
        runs = isinstance(value, str) and (
            value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        )
        return f"'{value}" if runs else value

    return table.astype(object).map(inert).to_csv(index=False, lineterminator="\n")


def as_json(facts: dict[str, Any], tables: dict[str, pd.DataFrame]) -> str:
    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    records = {
        name: [
            {key: plain(value) for key, value in row.items()} for row in table.to_dict("records")
        ]
        for name, table in tables.items()
    }
    return json.dumps(facts | records, indent=2, allow_nan=False, default=str) + "\n"
