"""Round places on an axis, of numbers or of dates, with their labels."""

import datetime
import math

EPOCH = datetime.date(1970, 1, 1)
MOST_TICKS = 7

type Ticks = list[tuple[float, str]]


def number_ticks(low: float, high: float, most: int = MOST_TICKS) -> Ticks:
    """Return at most so many multiples of 1, 2 or 5 times a power of ten."""
    least = (high - low) / (most - 1)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    return [(step * n, f"{step * n:.10g}") for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def date_ticks(low: float, high: float) -> Ticks:
    """Return the first days of years or of months, or single days. A place counts the days since `EPOCH`."""
    ends = (math.ceil(low), math.floor(high))
    first, last = (datetime.date.fromordinal(min(max(EPOCH.toordinal() + day, 1), 3_652_059)) for day in ends)
    months = range(12 * first.year + first.month - 1 + (first.day > 1), 12 * last.year + last.month)
    if len(months) < 3:
        days = range((last - first).days + 1)
        dates, form = [first + datetime.timedelta(day) for day in days[:: len(days) // 5 + 1]], "%Y-%m-%d"
    else:
        steps = (1, 2, 3, 6, *(12 * years for years in (1, 2, 5, 10, 20, 50, 2000)))
        step = next(step for step in steps if len(months) <= step * MOST_TICKS)
        dates = [datetime.date(month // 12, month % 12 + 1, 1) for month in months if month % step == 0]
        form = "%Y-%m" if step < 12 else "%Y"
    return [((date - EPOCH).days, date.strftime(form)) for date in dates]
