"""Which of a file's columns the flags use, and how, as far as their text shows."""

import argparse
import re
from collections.abc import Collection

_FORMULAS = (
    "formula",
    "confounders",
    "outcome_model",
    "censoring",
    "stabilize",
    "keep",
    "candidates",
    "regimes",
)
_LABELS = ("cluster", "id", "by", "imputation")
_NUMBERS = ("weights", "frequency", "offset", "trials", "time", "dropout")


def treatments(options: argparse.Namespace, columns: Collection[str]) -> list[str]:
    if options.treatment in columns:
        return [options.treatment]
    return [name.strip() for name in options.treatment.split(",")]


class Usage:
    def __init__(self, options: argparse.Namespace) -> None:
        flags = vars(options)
        given = (flags.get(name) for name in _FORMULAS)
        texts = [text for each in given for text in (each if isinstance(each, list) else [each])]
        self._formulas = " ".join(text for text in texts if isinstance(text, str))
        self._outcome = options.formula.partition("~")[0]
        self._time, self._units = options.time, (options.id, options.cluster)
        self._has_categories = bool(
            {*(options.family or "").split(",")} & {"ordinal", "multinomial"}
        )
        self.treatments = {options.treatment, *treatments(options, ())}
        self._labels = {*self.treatments, *(flags[name] for name in _LABELS)}
        known = [options.known_propensity, *re.findall(r"=([^,]*)", options.known_propensity or "")]
        self._numbers = {
            *(flags[name] for name in _NUMBERS),
            *(name and name.strip() for name in known),
        }

    def reads(self, name: str) -> bool:
        is_named = name in self._labels or name in self._numbers
        return is_named or _mentions(self._formulas, name) or _mentions(self._formulas, ".")

    def as_labels(self, name: str) -> bool:
        wrapped = re.search(rf"\bC\(\s*(`?){re.escape(name)}\1\s*[,)]", self._formulas)
        return bool(
            wrapped or name in self._labels or (self._has_categories and self.is_outcome(name))
        )

    def as_numbers(self, name: str, labels: Collection[str]) -> bool:
        """Whether a column with those value labels is wanted for its codes, wherever it is used."""
        by_label = self._has_categories or self.quotes(labels)
        return name in self._numbers or (self.is_outcome(name) and not by_label)

    def quotes(self, labels: Collection[str]) -> bool:
        """Whether any formula names one of those labels."""
        quoted = re.finditer(r"""(["'])(.*?)\1""", self._formulas)
        return any(text[2] in labels for text in quoted)

    def names_units(self, name: str) -> bool:
        return name in self._units

    def is_time(self, name: str) -> bool:
        return name == self._time

    def is_outcome(self, name: str) -> bool:
        return _mentions(self._outcome, name)


def _mentions(text: str, name: str) -> bool:
    """As a whole word or in quotes, and not as a function."""
    quoted = any(f"{mark}{name}{mark}" in text for mark in "`'\"")
    bare = re.sub(r"`[^`]*`", " ", text)
    after = r"(?![\w.])" if name == "." else r"(?!\w|\s*\()"
    return quoted or re.search(rf"(?<![\w.)]){re.escape(name)}{after}", bare) is not None
