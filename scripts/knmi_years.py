"""Score wind models, with and without `rescale`, on KNMI years that they were not trained on.

Each model trains on 21 months and validates on the next three. 2018, the test year of docs/results/knmi.md, is
left out, so these scores may guide the choice of defaults.
"""

import argparse
from pathlib import Path

import pandas as pd
import torch
from make_knmi_table import cut

import exframe
from exframe.events import exceeds
from exframe.model.checkpoint import Checkpoint
from exframe.workflows.trained import reopen

FIRST_YEARS = (2011, 2013, 2016, 2019)
TAIL = 0.005
# A split tests after it trains, so earlier years move on by this many, which keeps the leap years.
_LATER = 12


def table_from(observations: pd.DataFrame, year: int) -> pd.DataFrame:
    """The observations without 2018, and with those before `year` moved to the end."""
    kept = observations[~observations["time"].between("2018-01-01", "2019-01-01")]
    earlier = kept["time"].dt.year < year
    return kept.assign(time=kept["time"].mask(earlier, kept["time"] + pd.DateOffset(years=_LATER)))


def train(folder: Path, year: int, rescale: float | str, out: Path) -> Path:
    """The run folder. A finished run is kept."""
    overrides = {
        "data.observations": str(out / f"{year}.parquet"),
        "data.stations": str(folder / "stations.csv"),
        "data.thresholds": {"tail": [TAIL]},
        "data.split": {"train_end": f"{year + 1}-09-30", "val_end": f"{year + 1}-12-31"},
        "data.rescale": rescale,
    }
    config = Path(__file__).with_name("knmi-table-wind.yaml")
    return exframe.fit(config, out / f"{year}-{rescale}", overrides=overrides, resume=True)


@torch.no_grad()
def sums_of(run: Path) -> pd.DataFrame:
    """Sums over the test cases, by year and lead. They need far less time and memory than `exframe test`."""
    checkpoint = Checkpoint.load(run)
    samples = reopen(checkpoint, None)[0].samples("test")
    years, sums = pd.DatetimeIndex(samples.time).year.to_numpy(), []
    for batch in samples.batches(4096):
        known = batch["target"][:, 0].isfinite().numpy()
        case, lead = known.nonzero()
        chance = checkpoint.model(batch).exceedance(batch["threshold"])[:, 0, :, 0].double().numpy()[known]
        event = exceeds(batch["target"], batch["threshold"][..., 0])[:, 0].numpy()[known]
        cases = pd.DataFrame({"cases": 1, "events": event, "expected": chance, "brier": (chance - event) ** 2})
        sums.append(cases.groupby([years[batch["index"].numpy()[case]], lead + 1]).sum())
    return pd.concat(sums).rename_axis(["year", "lead"]).groupby(["year", "lead"]).sum()


def show(sums: pd.DataFrame) -> None:
    """Print the scores of each model over all its test years, and how single years scatter."""
    pooled = sums.groupby(["rescale", "trained", "lead"]).sum()
    ratio = pooled["expected"] / pooled["events"]
    skill = 1 - pooled["brier"] / (pooled["events"] * (1 - pooled["events"] / pooled["cases"]))
    for name, score in (("calibration_ratio", ratio), ("bss", skill)):
        print(f"{name}\n{score.unstack().round(3)}\n{score.groupby(['rescale', 'lead']).mean().unstack().round(3)}\n")
    # The hours around a turn of the year leave a few cases in years that are not scored.
    whole = sums[sums["cases"] > 10_000]
    single = (whole["expected"] / whole["events"]).groupby(["rescale", "lead"])
    print(f"calibration_ratio in single years\n{single.describe().round(2)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of the zip files and stations.csv")
    parser.add_argument("out", type=Path, help="the folder for tables and runs")
    parser.add_argument("--years", type=int, nargs="+", default=FIRST_YEARS, choices=FIRST_YEARS, help="first years")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    observations, sums = cut(arguments.folder, 2011, 2020), {}
    for year in arguments.years:
        table_from(observations, year).to_parquet(arguments.out / f"{year}.parquet")
        for rescale in (0, "auto"):
            sums[str(rescale), year] = sums_of(train(arguments.folder, year, rescale, arguments.out))
    show(pd.concat(sums, names=["rescale", "trained"]))


if __name__ == "__main__":
    main()
