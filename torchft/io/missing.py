"""Numbers that stand for a missing value: those that the user names, and those that give themselves away."""

from collections.abc import Sequence

import numpy as np

_NINES = [(10**digits - 1) / 10**decimals for digits in range(2, 9) for decimals in range(min(4, digits - 1))]
_OTHERS = [-999.25, -8888, -7777, -32768, -32767, 32767, 65535, -2147483648, -2147483647, 2147483647]
_CUSTOMARY = np.array([*_NINES, *(-number for number in _NINES), *_OTHERS])
_HUGE = 0.99e20  # fill values are 1e20 and up
_SAMPLE = 100_000


def equal_to_any(values: np.ndarray, numbers: Sequence[float]) -> np.ndarray:
    """Where the values are one of the numbers. In float32, one that was printed with seven digits counts too."""
    found = np.zeros(values.shape, bool)
    for number in numbers:
        if np.isnan(number):
            found |= np.isnan(values)
        elif values.dtype == np.float32 and np.isfinite(number) and number % 1 + (abs(number) > 2**24):
            found |= np.abs(values.astype(float) - number) <= abs(number) * (2e-6 if abs(number) > 2**24 else 6e-8)
        else:
            found |= values == np.float64(number)
    return found


def likely_sentinels(values: np.ndarray) -> list[float]:
    """Numbers such as −9999 or 1e36 that lie far from all the other values."""
    finite = values[np.isfinite(values)]
    large = np.unique(finite[np.abs(finite.astype(float)) >= 99]).astype(float)
    customary = np.isin(large.astype(np.float32), _CUSTOMARY.astype(np.float32))
    huge = np.abs(large) >= _HUGE
    suspects = large[customary | (huge & (huge.sum() <= 2))]
    others = finite[~np.isin(finite, suspects)].astype(float) if len(suspects) else finite[:0]
    if not len(others):
        return []
    low, high = np.quantile(others[:: 1 + len(others) // _SAMPLE], [0.01, 0.99])
    least = others.min()
    greatest = others.max()

    def stands_apart(suspect: float) -> bool:
        gap = max(least - suspect, suspect - greatest)
        if suspect < 0 <= least:  # the only negative value
            return True
        return gap > (0.5 if suspect < 0 else 1.5) * (high - low) and (high > low or abs(suspect) >= 999)

    return [float(suspect) for suspect in suspects if stands_apart(suspect)]
