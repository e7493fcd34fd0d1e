"""Values from NumPy and pandas, turned into the plain ones that JSON can carry."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from iabtrial.errors import InvalidInput

# NumPy counts a duration as an integer, and gives a precise date as one.
_TIMES = (np.datetime64, np.timedelta64)


def plain(value: Any, field: str) -> Any:
    """The value with every scalar, array and column in it as Python's own. `field` names it in an error."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float | np.floating):
        return plain_number(value, field)
    if isinstance(value, np.bool_):
        return bool(value)
    if _is_integer(value):
        return int(value)
    if isinstance(value, Mapping):
        return {plain(key, field): plain(item, str(key)) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return plain(value[()], field)
    if isinstance(value, list | tuple) or getattr(value, "ndim", None) == 1:
        return [plain(item, field) for item in value]
    raise InvalidInput(f"The {field} must be text or a number, not {value!r}.", field=field)


def plain_number(value: Any, field: str) -> float:
    """A finite number. The NaN or NA of an empty cell is refused, since leaving it out would hide the gap."""
    try:
        finite = not isinstance(value, _TIMES) and math.isfinite(value)
    except TypeError:
        finite = False
    if not finite:
        raise InvalidInput(f"The {field} must be a finite number, not {value!r}.", field=field)
    return float(value)


def plain_name(value: Any, field: str) -> str:
    """An ID or a name as text. A whole number counts as its digits, so 55 and 55.0 are both "55"."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, str):
        return value
    if _is_integer(value) or _is_exactly_whole(value):
        return str(int(value))
    raise InvalidInput(f"The {field} must be text or an exact whole number, not {value!r}.", field=field)


def plain_count(value: Any) -> Any:
    """A whole number as an integer. Anything else is left for the service to judge."""
    if _is_exactly_whole(value):
        return int(value)
    return value


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, (bool, *_TIMES))


def _is_exactly_whole(value: Any) -> bool:
    """pandas turns integers into floats when their row or column holds one. A large float may have lost digits."""
    if not isinstance(value, float | np.floating) or not math.isfinite(value):
        return False
    gap_to_next = np.spacing(np.abs(value))
    return bool(value == int(value) and gap_to_next <= 1)
