import numpy as np
import pandas as pd
import pytest
import torch
from ensembles import ensemble_frame, ensemble_table, whole

SPLIT = {"train_end": "2020-09-30", "val_end": "2020-11-15"}


@pytest.fixture(scope="module")
def frame():
    """A temperature that is its one member plus a slow error."""
    rng, frame = np.random.default_rng(0), ensemble_frame(days=400, stations=2, members=1)
    day = (frame["time"] - frame["time"].min()).dt.days + frame["lead"] // 24
    at = day, frame["station"].str[1].astype(int)
    signal, error = 5 * rng.normal(size=(410, 2)), pd.DataFrame(rng.normal(size=(410, 2))).rolling(9, 1).sum() / 3
    return frame.assign(fc_1=signal[at], t=(signal + error.to_numpy())[at]).drop(columns="rain")


def table(path, frame, **settings):
    return ensemble_table(path, frame, **{"target": "t", "split": SPLIT, **settings})


def test_they_are_the_errors_up_to_the_issue_time(frame, tmp_path):
    samples = table(tmp_path / "a.csv", frame).samples("test")
    found = whole(samples)["context"][:, 0, -4:].numpy()
    rows = frame[(frame["station"] == "s0") & (frame["lead"] == 24)]
    errors = (rows["t"] - rows["fc_1"]).set_axis(rows["time"] + pd.Timedelta("24h"))
    for channel, days in enumerate((1, 4, 30)):
        assert np.corrcoef(found[:, channel], errors.rolling(days).mean()[samples.time])[0, 1] > 0.98
    assert not found[:, 3].any()


def test_later_observations_and_later_parts_change_nothing(frame, tmp_path):
    valid = frame["time"] + pd.to_timedelta(frame["lead"], "h")
    data = table(tmp_path / "a.csv", frame)
    other = table(tmp_path / "b.csv", frame.assign(t=frame["t"] + 2 * (valid > "2020-12-01")))
    same = (whole(data.samples("test"))["context"] == whole(other.samples("test"))["context"]).all((1, 2))
    assert same.tolist() == (data.samples("test").time <= np.datetime64("2020-12-01")).tolist()

    data = table(tmp_path / "a.csv", frame, split=(split := {"days": [0.6, 0.2, 0.2]}))
    tested = data.description.partition.of(valid.to_numpy()) == 2
    other = table(tmp_path / "c.csv", frame.assign(t=frame["t"] + 2 * tested), split=split)
    for part in ("train", "val"):
        assert torch.equal(whole(data.samples(part))["context"], whole(other.samples(part))["context"])


def test_a_new_file_gives_the_same_and_one_without_observations_says_so(frame, tmp_path, caplog):
    data = table(tmp_path / "a.csv", frame)
    last = frame[frame["time"] >= frame["time"].max() - pd.Timedelta("31D")]
    known = last["time"] + pd.to_timedelta(last["lead"], "h") <= last["time"].max()
    last.assign(t=last["t"].where(known)).to_csv(tmp_path / "new.csv", index=False)
    expected = whole(data.samples("test"))["context"][-1]
    torch.testing.assert_close(whole(data.read([tmp_path / "new.csv"]))["context"][-1], expected)
    assert not caplog.text
    for bare in (last.drop(columns="t"), last.assign(t=np.nan)):
        caplog.clear()
        bare.to_csv(tmp_path / "bare.csv", index=False)
        assert whole(data.read([tmp_path / "bare.csv"]))["context"][-1, 0, -4:].tolist() == [0, 0, 0, 1]
        assert "no recent observations" in caplog.text
    assert 0.05 < whole(data.samples("train"))["context"][..., -1].mean() < 0.2


@pytest.mark.parametrize("lead", [0, None])
def test_there_are_none_where_the_target_may_be_known_at_the_issue_time(frame, tmp_path, lead):
    rows = frame[frame["lead"] == 24]
    rows = rows.drop(columns="lead") if lead is None else rows.assign(lead=lead)
    assert "recent" not in table(tmp_path / "a.csv", rows).description.state
