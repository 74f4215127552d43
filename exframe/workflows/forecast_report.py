"""What `predict --report` shows: the latest issue time, with the quantiles of a fan."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import xarray as xr

from exframe.data.datamodule import Batch, Samples
from exframe.errors import some
from exframe.report.forecast_page import write_forecast_page
from exframe.report.outlook import Outlook, Recent

log = logging.getLogger(__name__)

_MOST_NOTES = 1000
_SHOWN_UNITS = {"1": "", "degC": "°C", "degF": "°F", "m s-1": "m/s"}


class LatestSamples(Samples):
    """The samples of the last issue time."""

    def __init__(self, samples: Samples) -> None:
        self.whole, self.positions = samples, np.flatnonzero(samples.time == samples.time.max())
        super().__init__(samples.description, samples.time[self.positions], samples.sites)
        self.thresholds = samples.thresholds

    def cut(self, index: np.ndarray) -> Batch:
        return self.whole.cut(self.positions[index])


def write_report(path: Path, forecasts: xr.Dataset, samples: Samples, notes: list[str]) -> None:
    """The page of `forecasts`, which have one issue time."""
    events, recent = samples.description.events, samples.recent()
    labels = [events.label(index) for index in range(len(events))]
    units = _SHOWN_UNITS.get(samples.description.target.units, samples.description.target.units)
    outlook = Outlook(forecasts.isel(time=0), labels, units, recent and Recent(*recent))
    if outlook.stations and (absent := sorted(set(samples.description.sites.names) - set(outlook.stations))):
        notes = [f"No forecast for {some(absent, 10)}, which the input lacks.", *notes]
    write_forecast_page(path, outlook, notes)
    log.info("Wrote %s", path)


@contextmanager
def warnings_heard() -> Iterator[list[str]]:
    """Yields a list that ends up with the warnings logged meanwhile, since the page's reader sees no terminal."""
    handler, texts = BufferingHandler(_MOST_NOTES), list[str]()
    handler.setLevel(logging.WARNING)
    logging.getLogger("exframe").addHandler(handler)
    try:
        yield texts
    finally:
        logging.getLogger("exframe").removeHandler(handler)
        texts += dict.fromkeys(record.getMessage() for record in handler.buffer)
