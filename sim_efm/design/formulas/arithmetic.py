"""Arithmetic in a formula gives the real-number value, whatever the columns' integer types."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

#: The operations that can wrap round, or round to 0, on integers.
OPERATORS = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Pow": operator.pow,
    "MatMult": operator.matmul,
    "USub": operator.neg,
}
_ARITHMETIC = {
    *OPERATORS.values(),
    *(np.add, np.subtract, np.multiply, np.power, np.square, np.negative, np.reciprocal),
    *(np.absolute, np.matmul, abs, pow),
}


class RefusalError(ValueError):
    """A refusal whose message is complete, and must reach the user as it is."""


def _kinds(value: Any) -> set[str]:
    if isinstance(value, pd.DataFrame):
        return {dtype.kind for dtype in value.dtypes}
    return {value.dtype.kind} if isinstance(value, (pd.Series, np.ndarray)) else set()


def _is_whole(value: Any) -> bool:
    return bool(_kinds(value) & {"i", "u"})


def _cast(value: Any, dtype: type) -> Any:
    return value.astype(dtype) if _is_whole(value) else value


def _agree(first: Any, second: Any) -> bool:
    try:
        first, second = (np.asarray(value, dtype=float) for value in (first, second))
    except (TypeError, ValueError):
        return True  # Not numbers, so not arithmetic.
    return first.shape != second.shape or np.allclose(first, second, 1e-12, 0, equal_nan=True)


def exact(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Call a function on the user's own types, and again on floats to see that nothing wrapped."""
    owner: Any = getattr(function, "__self__", None)

    def run(dtype: type) -> Any:
        call = getattr(owner.astype(dtype), function.__name__) if _is_whole(owner) else function
        cast = {name: _cast(value, dtype) for name, value in kwargs.items()}
        return call(*(_cast(value, dtype) for value in args), **cast)

    if not any(map(_is_whole, (owner, *args, *kwargs.values()))):
        return function(*args, **kwargs)
    plain = isinstance(function, np.ufunc) or any(function is known for known in _ARITHMETIC)
    try:
        result = function(*args, **kwargs)
    except (ValueError, OverflowError, ArithmeticError):
        return run(float)  # A negative power, or a constant beyond a narrow type.
    if not _kinds(result) & {"i", "u", "f", "b"}:
        return result
    real = _attempt(run, float)
    if real is None or _agree(result, real):
        return result
    if plain:
        return real
    # A function may treat integers differently on purpose. Python's own cannot wrap, and tell.
    unbounded = _attempt(run, object)
    if unbounded is not None and (_agree(unbounded, result) or _agree(unbounded, real)):
        return result if _agree(unbounded, result) else real
    raise RefusalError(
        f"{getattr(function, '__name__', 'A function')}() gives other values for integers than for "
        "the same numbers as floats, as when integers overflow. Pass it column.astype(float), or "
        "compute the column beforehand."
    )


def _attempt(run: Callable[[type], Any], dtype: type) -> Any:
    try:
        return run(dtype)
    except Exception:  # The function needs integers, as a bit mask or a lookup does.
        return None


def exclusive_or(left: Any, right: Any) -> Any:
    """The operator ^, which is refused for numbers, since users of R mean a power by it."""
    if not (_is_logical(left) and _is_logical(right)):
        raise RefusalError(
            "In Python ^ is an exclusive or, not a power. Write I(x**2) for a square, or "
            "np.bitwise_xor(a, b) if that is meant."
        )
    return left ^ right


def bar(left: Any, right: Any) -> Any:
    """``|`` outside any call, where R users mean a random effect or a fixed one."""
    if not (_is_logical(left) and _is_logical(right)):
        raise RefusalError(
            'In Python | is a bitwise or. For a random intercept, pass random="site" in place of '
            '(1 | site). For fixed effects, pass absorb="site". For clustered errors, fit with '
            'cov_kwds={"groups": "site"}. For a bitwise or, write I(a | b).'
        )
    return left | right


def _is_logical(value: Any) -> bool:
    kinds = _kinds(value)
    if not kinds:
        return isinstance(value, (bool, np.bool_))
    return kinds == {"b"} or (_is_whole(value) and bool(np.isin(value, (0, 1)).all()))
