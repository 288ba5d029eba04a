"""The posterior predictive distribution of a tumour's volume, under one treatment.

    V(t) = 4/3 pi (r_s(t) + e_s)^3,    for each sampled course s

r_s is the radius on the day t and e_s a scan's error, both in mm. A band runs from the 5th to the 95th centile of V.
"""

from collections.abc import Sequence

import numpy as np

from feglio.arrays import Array
from feglio.course.history import History, Size
from feglio.course.population import SCAN_ERROR
from feglio.course.progression import Courses
from feglio.course.sampling import Paths, Posterior
from feglio.course.tumours import SMALLEST_RADIUS
from feglio.pde.model.rates import DAYS_A_YEAR

FOLLOWED = 15 * DAYS_A_YEAR  # days beyond the last scan, whatever is asked for, so that no milestone depends on that
GROSS_ERROR = 4.0  # usual errors off the course, which chance alone all but never brings about


class Prognosis:
    """A prognosis holds the sampled courses up to the day `until`. Volumes are in mL, or mm2 for a slice."""

    def __init__(self, posterior: Posterior, history: History, until: float, paths: Paths | None = None) -> None:
        """The courses are grown under the `history`'s treatment, unless their `paths` are given."""
        self.posterior, self.history, self.until = posterior, history, until
        self.followed_until = max(until, history.last_day + FOLLOWED)
        self.paths = paths or posterior.paths(history, self.followed_until)

    def under(self, history: History) -> "Prognosis":
        """Return the prognosis with another treatment from the last scan on."""
        return Prognosis(self.posterior, history, self.until)

    def without_further_treatment(self) -> "Prognosis | None":
        """Return the prognosis with no treatment from the last scan on, or None where that would change no day."""
        other = self.history.treated_before(self.history.last_day)
        return self.under(other) if other != self.history and self.until > other.last_day else None

    def strays(self) -> list[Size]:
        """Return the scans that lie over `GROSS_ERROR` usual errors from the median course."""
        usual = float(np.median(self.posterior.trait(SCAN_ERROR)))
        expected = np.median(self.paths.on([scan.day for scan in self.history.sizes]), axis=1)
        return [
            scan
            for scan, radius in zip(self.history.sizes, expected)
            if abs(scan.radius - radius) > GROSS_ERROR * usual
        ]

    def volumes(self, days: Sequence[float] | Array) -> Array:
        """Return the 5th, 50th and 95th centile of what a scan would measure on each day, each a row."""
        return self.history.volume(self.paths.measured(days))

    def volume(self, day: float) -> float:
        """Return the median of what a scan would measure."""
        return float(self.volumes([day])[1, 0])

    def centile(self, day: float, volume: float) -> float:
        """Return the share of the scans on that day that would measure less than the volume. Ties count half."""
        radii, radius = (self.paths.on([day])[0] + self.paths.scan_errors).clip(0), self.history.radius(volume)
        return float(np.mean(radii < radius) + np.mean(radii == radius) / 2)

    def courses(self) -> Courses:
        """Return the measured volumes, with gross errors replaced, and each course's volumes after the last scan."""
        paths, history, strays = self.paths, self.history, self.strays()
        ahead = paths.days > history.last_day
        days = [scan.day for scan in history.sizes]
        expected = np.median(paths.on(days), axis=1)
        past = np.array([own if scan in strays else scan.radius for scan, own in zip(history.sizes, expected)])
        futures = (
            paths.trend[ahead] - paths.on(days[-1:]) + past[-1],
            *(paths.radii[ahead] + errors for errors in (paths.scan_errors, np.roll(paths.scan_errors, 1))),
        )
        known = np.repeat(past[:, None], paths.scan_errors.size, axis=1)
        radii = (np.vstack([known, future], dtype=np.float32).clip(SMALLEST_RADIUS) for future in futures)
        return Courses(np.array([*days, *paths.days[ahead]]), *map(history.volume, radii))
