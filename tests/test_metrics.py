import numpy as np
import pytest
import torch
from forecast_cases import models

from exframe import metrics
from exframe.verification.evaluation import evaluate


def named(cutoff=0.3):
    return {
        "brier": metrics.BrierScore(),
        "bss": metrics.BrierSkillScore(),
        "log_score": metrics.LogScore(),
        "calibration_ratio": metrics.CalibrationRatio(),
        "auc": metrics.ExactAUC(),
        "csi": metrics.BestYesNoScore("csi"),
        "hit_rate": metrics.YesNoScore("hit_rate", cutoff),
    }


@pytest.mark.parametrize("weighted", [False, True])
def test_metrics_give_the_numbers_of_scores_csv(weighted):
    cases = models({"m": 0.2}, leads=[1], thresholds=[2])["m"]
    cases["probability"] = cases.probability.round(2).clip(0.001, 0.999).astype("f4")
    cases.probability[::11], cases.observed[::13] = np.nan, np.nan
    cases = cases.assign_coords(weight=("site", np.linspace(0.5, 1, 5))) if weighted else cases
    expected = evaluate({"m": cases}, resamples=0).scores.set_index("metric").value
    columns = [cases.probability.values.ravel(), (cases.observed >= 2).where(cases.observed.notnull()).values.ravel()]
    columns += [cases.weight.values[cases.site_index]] if weighted else []
    batches = list(zip(*(torch.tensor(column).split(300) for column in columns), strict=True))
    for (name, metric), other in zip(
        named(expected.f2_cutoff).items(), named(expected.f2_cutoff).values(), strict=True
    ):
        for batch in batches[:3]:
            metric.to("cpu").half()(*batch)
        for batch in batches[3:]:
            other.update(*batch)
        metric.merge_state(other)
        assert metric.compute().item() == pytest.approx(expected[name], rel=1e-12), name


def test_undefined_metrics_are_nan():
    for name, metric in named().items():
        metric.update(torch.tensor([0.1, 0.4]), torch.tensor([False, False]))
        assert metric.compute().isnan() == (name not in ("brier", "log_score")), name
        metric.reset()
        metric.update(torch.tensor([np.nan]), torch.tensor([True]))
        assert metric.compute().isnan(), name
