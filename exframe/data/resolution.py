"""The step in which a variable is reported: values are `origin + k * step`."""

import logging

import numpy as np

from exframe.errors import ExframeError
from exframe.events import STEP_SLACK

log = logging.getLogger(__name__)

_SAMPLE = 200_000
# The share of values that must lie on the steps.
_SHARE = 0.99
_FLOAT32 = 1.2e-7
# With more steps than this across the data, rounding does not matter.
_MOST_STEPS = 10_000


def resolve(setting: float | str | None, training_values: np.ndarray) -> tuple[float, float]:
    """`(step, origin)` for the `resolution` setting: `auto`, a step, or 0 for values that are not rounded."""
    step = _setting(setting)
    values = np.asarray(training_values).ravel()
    values = values[np.isfinite(values)]
    if step == 0 or not len(values):
        return step or 0.0, 0.0
    reports = _Reports(values[:: -(-len(values) // _SAMPLE)].astype(np.float64))
    if step is None:
        return reports.detect()
    origin = reports.origin(step)
    if (share := reports.share(step, origin, near=0.1)) < 0.9:
        log.warning(f"resolution is {step:g}, but only {share:.0%} of the training values are on such steps. Try auto.")
    return step, origin


def is_auto(setting: float | str | None) -> bool:
    """Whether the `resolution` setting leaves the step to be found."""
    return setting is None or str(setting).strip().lower() == "auto"


def _setting(setting: float | str | None) -> float | None:
    if setting is None or is_auto(setting):
        return None
    try:
        if not isinstance(setting, bool) and 0 <= float(setting) < np.inf:
            return float(setting)
    except (TypeError, ValueError):
        pass
    raise ExframeError(
        f"resolution is '{setting}'. Give auto, the step in which the target is reported, or 0 for none."
    )


class _Reports:
    """The distinct values and their counts. `anchor` is the commonest, which is surely on a step."""

    def __init__(self, sample: np.ndarray) -> None:
        self.values, counts = np.unique(sample, return_counts=True)
        self.anchor = float(self.values[counts.argmax()])
        # Dry hours would fit any step, so the anchor's own count is no evidence.
        others = np.abs(self.values - self.anchor) > 1e-5 * min(1.0, np.ptp(self.values))
        self.weights = np.where(others, counts, 0) / max(1, counts[others].sum())
        low, high = self.values[np.searchsorted(np.cumsum(self.weights), [0.01, 0.99]).clip(max=len(counts) - 1)]
        self.finest = max(
            (max(high, self.anchor) - min(low, self.anchor)) / _MOST_STEPS, 20 * _FLOAT32 * abs(self.anchor)
        )

    def detect(self) -> tuple[float, float]:
        """The largest step that nearly all values lie on, or 0."""
        gaps = np.diff(self.values)
        gaps = gaps[gaps > self.finest / 2]
        if len(gaps) < 2:
            return 0.0, 0.0
        usual = np.quantile(gaps, [0, 0.05, 0.25, 0.5, 0.75], method="lower")
        guesses = {*(gap / parts for gap in usual for parts in (1, 2, 3)), *10.0 ** np.arange(-6, 3)}
        for guess in sorted((guess for guess in guesses if self.finest <= guess <= usual[-1] * 1.01), reverse=True):
            step = self._refine(guess)
            if self.share(step, self.anchor) >= _SHARE:
                step = self._shortest(step)
                self._warn_if_converted(step)
                return step, self.origin(step)
        return 0.0, 0.0

    def share(self, step: float, origin: float, near: float = STEP_SLACK) -> float:
        """The share of the values that lie on these steps."""
        if not self.weights.any():
            return 1.0
        return float(self.weights[self._misses(step, origin) <= near * step + _FLOAT32 * self._size()].sum())

    def origin(self, step: float) -> float:
        """The shortest number that the steps pass through: 0 if they do."""
        slack = STEP_SLACK / 10 * step + _FLOAT32 * abs(self.anchor)
        rest = self.anchor % step
        if min(rest, step - rest) <= 10 * slack:
            return 0.0
        return next((round(rest, digits) for digits in range(12) if abs(round(rest, digits) - rest) <= slack), rest)

    def _size(self) -> np.ndarray:
        return np.maximum(np.abs(self.values), abs(self.anchor))

    def _misses(self, step: float, origin: float) -> np.ndarray:
        offsets = self.values - origin
        return np.abs(offsets - np.round(offsets / step) * step)

    def _refine(self, step: float) -> float:
        """Least squares over ever more steps from the anchor, as one gap gives the step to a few digits only."""
        offsets = self.values - self.anchor
        for reach in 4.0 ** np.arange(1, 9):
            steps = np.round(offsets / step)
            weights = self.weights * ((np.abs(steps) <= reach) & (np.abs(offsets - steps * step) < 0.05 * step))
            if spread := np.sum(weights * steps**2):
                step = float(np.sum(weights * steps * offsets) / spread)
        return step

    def _shortest(self, step: float) -> float:
        """The step with the fewest digits that fits about as well."""
        misses = self._misses(step, self.anchor)
        on = misses <= np.minimum(STEP_SLACK * step + _FLOAT32 * self._size(), 0.05 * step)
        on &= np.abs(self.values - self.anchor) <= _MOST_STEPS * step
        allowed = 3 * misses[on].max() + _FLOAT32 * self._size()[on]
        rounded = (float(f"{step:.{digits}g}") for digits in range(1, 12))
        return next((short for short in rounded if (self._misses(short, self.anchor)[on] <= allowed).all()), step)

    def _warn_if_converted(self, step: float) -> None:
        """Whole knots that were turned into m/s and rounded to 0.1 leave most steps of 0.1 unused."""
        shares = np.cumsum(self.weights)
        bulk = np.unique(np.round(self.values[(shares > 0.1) & (shares < 0.9)] / step))
        repeated = self.weights[self.weights > 0].min() * 20 * len(self.values) < 1
        if repeated and len(bulk) > 4 and (true := np.ptp(bulk) / (len(bulk) - 1)) > 1.7:
            log.warning(
                f"The target is written in steps of {step:g}, but takes a value only about every {true * step:.3g}: "
                "it seems converted and rounded again. Probabilities are better calibrated in the original unit."
            )
