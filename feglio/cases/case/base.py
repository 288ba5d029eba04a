"""What every table of a case shares: it refuses unknown keys, and says which keys go together."""

import difflib
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from feglio.cases.case.values import Count, Date, Day

IMAGE_KEYS = {"white_matter", "grey_matter", "label_map", "tensor", "eigen", "walls"}
IMAGE_KEYS |= {"concentration", "visible", "segmentation", "adc", "mask", "pet", "image", "cavity", "dose"}
TABLES: dict[str, type["Table"]] = {}
"""The tables by their headings in a file. The schema fills them in."""


class Table(BaseModel):
    """A table is one frozen part of a case, such as [model].

    Its checks raise `ValueError`, which `reading` turns into one message.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        for key in table:
            if key not in cls.model_fields:
                homes = [name for name, other in TABLES.items() if key in other.model_fields]
                nearest = difflib.get_close_matches(str(key).lower(), cls.model_fields, 1, 0.5)
                mend = f"the keys here are {', '.join(cls.model_fields)}"
                if homes or nearest:
                    mend = f"it belongs under {homes[0]}" if homes else f'did you mean "{nearest[0]}"?'
                raise ValueError(f'unknown key "{key}"; {mend}')
        return {key: value for key, value in table.items() if value is not None}

    def given(self, *keys: str) -> list[str]:
        """Return those of the keys that have a value."""
        return [key for key in keys if getattr(self, key) is not None]

    @property
    def given_images(self) -> dict[str, Any]:
        """Return the table's images by their keys. A drug's `dose` is a number, and `walls` may be true or false."""
        return {key: value for key, value in self if key in IMAGE_KEYS and not isinstance(value, float | bool | None)}

    def one_of(self, *keys: str) -> str:
        """Return the one key of these that has a value."""
        if len(found := self.given(*keys)) != 1:
            raise ValueError(f"has {' and '.join(found) or 'none of the keys it needs'}; give one of {', '.join(keys)}")
        return found[0]

    def refuse(self, beside: str, *keys: str) -> None:
        """Refuse any of the keys that stands `beside` that one."""
        if found := self.given(*keys):
            raise ValueError(f"{found[0]} does not go with {beside}; remove it")

    def require(self, beside: str, key: str) -> None:
        if not self.given(key):
            raise ValueError(f"{beside} needs {key}, which is missing; add it")


class Dated(Table):
    """A dated table has a place in time."""

    day: Day | None = None
    date: Date | None = None


class Attached(Table):
    """An attached table has images that move with one of the scans."""

    scan: Count | None = None
