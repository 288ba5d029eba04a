"""The types of the arguments that the verbs share, and the check of their days."""

import itertools
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from feglio.errors import InputError

type Out = str | os.PathLike[str] | None
type Say = Callable[[str], None]
type Options = Mapping[str, Any] | None


def require_rising(days: Any) -> list[float]:
    """Return the days of a model's call, which must rise from after day 0."""
    listed = list(days) if isinstance(days, Iterable) else []
    numeric = all(isinstance(day, numbers.Real) and math.isfinite(day) for day in listed)
    if not (listed and numeric and all(earlier < later for earlier, later in itertools.pairwise([0, *listed]))):
        raise InputError("days: must rise, from after day 0; give a list of them in order")
    return [float(day) for day in listed]
