"""The user's words for columns and levels, and which counts are too small to show."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twophase._types import Remark

HIDDEN = "hidden"


@dataclass(frozen=True)
class Voice:
    """``labels`` has the words for columns, and for (column, level) pairs."""

    labels: Mapping[Any, str] = field(default_factory=dict)
    min_cell: int = 1
    is_report: bool = False

    def name(self, column: Any) -> str:
        return str(self.labels.get(column, column))

    def level(self, column: Any, level: Any) -> str:
        return str(self.labels.get((column, level), level))

    def is_small(self, counts: Any) -> bool:
        """Whether any of them is too small to show. Zero describes nobody."""
        counts = np.asarray(counts)
        return bool(((counts > 0) & (counts < self.min_cell)).any())

    def is_rare(self, count: float) -> bool:
        """Whether a level of so many charts, or of none, is better left unnamed."""
        return self.min_cell > 1 and count < self.min_cell

    def retell(self, remark: Remark) -> str:
        """In its public wording for a report, and with labels for the columns that it quotes."""
        sentence = remark.public if self.is_report else str(remark)
        quoted = {repr(k): f"'{v}'" for k, v in self.labels.items() if isinstance(k, str)}
        if not quoted:
            return sentence
        return re.sub("|".join(map(re.escape, quoted)), lambda found: quoted[found[0]], sentence)

    def as_prose(self, note: Remark) -> str:
        """For readers, who have no frame and so no columns."""
        return re.sub(r"^Column ", "The variable ", self.retell(note))
