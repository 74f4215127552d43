"""Simulated forecasts in the labelled form that verification takes."""

import numpy as np
import xarray as xr
from scipy import signal, special


def persistent(rng, size, memory):
    """An AR(1) series of variance 1."""
    noise = rng.normal(size=size + 200) * np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise)[200:]


def cases_of(observed, probability, thresholds, *, time=None, site=None, leads=None, strict=False, **variables):
    """`observed` is (case, lead), `probability` (case, lead, event), and `variables` are (dims, values)."""
    count = len(observed)
    site = np.zeros(count, int) if site is None else site
    coords = {
        "site_index": ("case", site),
        "lead": [np.nan] if leads is None else leads,
        "threshold": ("event", np.array(thresholds, float)),
        "tail": ("event", np.full(len(thresholds), np.nan)),
        "station": ("site", [f"{index:03d}" for index in range(site.max() + 1)]),
        "latitude": ("site", 51 + np.arange(site.max() + 1) * 0.37 % 2),
        "longitude": ("site", 4 + np.arange(site.max() + 1) * 0.83 % 3),
    }
    if time is not None:
        coords["time"] = ("case", time)
    data = {
        "observed": (("case", "lead"), observed),
        "limit": (("case", "event"), np.broadcast_to(np.array(thresholds, float), (count, len(thresholds)))),
        "probability": (("case", "lead", "event"), probability),
    }
    return xr.Dataset(data | variables, coords, {"strict": strict, "variable": "wind", "units": "m/s"})


def models(errors, *, days=100, hours=4, sites=5, leads=(1.0, 6.0), thresholds=(1.0, 2.5), seed=0):
    """Normal forecasts of one truth. `errors` gives the size of each model's own error."""
    rng = np.random.default_rng(seed)
    count, spread = days * hours * sites, np.linspace(0.5, 0.8, len(leads))
    signal_ = 0.7 * np.repeat(persistent(rng, days, 0.5), hours * sites)[:, None] + 0.7 * rng.normal(size=(count, 1))
    observed = signal_ + spread * rng.normal(size=(count, len(leads)))
    time = np.datetime64("2020-01-01T00") + np.repeat(np.arange(days * hours) * (24 // hours), sites)
    made, pair = {}, ("case", "lead")
    for name, error in errors.items():
        mean = signal_ + error * rng.normal(size=observed.shape)
        z = (observed - mean) / spread
        pit = special.ndtr(z)
        crps = spread * (z * (2 * pit - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))
        made[name] = cases_of(
            observed,
            special.ndtr((mean[..., None] - np.array(thresholds)) / spread[:, None]),
            thresholds,
            time=time.astype("datetime64[s]"),
            site=np.arange(count) % sites,
            leads=list(leads),
            mean=(pair, mean),
            crps=(pair, crps),
            pit_low=(pair, pit),
            pit_high=(pair, pit),
            quantile=((*pair, "level"), mean[..., None] + spread[:, None] * special.ndtri([0.5, 0.9])),
        ).assign_coords(level=[0.5, 0.9])
    return made
