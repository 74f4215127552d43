"""What an ensemble's members say of each case."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from exframe.verification import distribution as law
from exframe.verification.cases import rule, side

_BLOCK_VALUES = 500_000


def with_member_scores(
    cases: xr.Dataset, thresholds: Sequence[float], quantiles: Sequence[float], spaces: Sequence[str]
) -> xr.Dataset:
    """The cases with all that their `members` give: probabilities, mean, quantiles, CRPS in each space, and ranks."""
    cases = cases.transpose("case", "lead", ...)
    members = cases["members"].to_numpy().reshape(-1, cases.sizes["member"])
    observed, limits = cases["observed"].to_numpy().ravel(), np.array(thresholds, dtype=np.float64)
    step, beyond = max(1, _BLOCK_VALUES // members.shape[1]), np.maximum if side(cases) > 0 else np.minimum
    found: dict[str, np.ndarray] = {}
    for rows in (slice(start, start + step) for start in range(0, len(members) or 1, step)):
        x, y = np.sort(members[rows]).astype(np.float64), observed[rows]
        block = {
            "probability": np.stack([law.member_exceedance(x, limit, **rule(cases)) for limit in limits], -1),
            "twcrps": np.stack([law.member_crps(beyond(x, limit), beyond(y, limit)) for limit in limits], -1),
            "quantile": law.member_quantiles(x, np.array(quantiles, dtype=np.float64)),
            "mean": law.member_mean(x),
            **{f"crps{space}": law.member_crps(*map(law.SPACES[space], (x, y))) for space in ("", *spaces)},
        }
        if members.shape[1] > 1:
            block["pit_low"], block["pit_high"] = law.member_pit(x, y)
        for name, values in block.items():
            if name not in found:
                found[name] = np.empty((len(members), *values.shape[1:]))
            found[name][rows] = values
    last = {"probability": ["event"], "twcrps": ["event"], "quantile": ["level"]}
    variables = {
        name: (("case", "lead", *last.get(name, [])), values.reshape(*cases["observed"].shape, *values.shape[1:]))
        for name, values in found.items()
    }
    return with_events(cases.assign(variables), thresholds).assign_coords(level=list(quantiles))


def with_events(cases: xr.Dataset, thresholds: Sequence[float]) -> xr.Dataset:
    """The cases with an event for each of these thresholds."""
    limits = np.array(thresholds, dtype=np.float64)
    cases = cases.assign(limit=(("case", "event"), np.broadcast_to(limits, (cases.sizes["case"], len(limits)))))
    return cases.assign_coords(threshold=("event", limits), tail=("event", np.full(len(limits), np.nan)))
