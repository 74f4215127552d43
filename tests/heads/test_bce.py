import dataclasses

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss

from exframe.data.thresholds import Thresholds
from exframe.heads import BCEHead
from exframe.testing.climates import batch_of, climate


def built(description, **settings):
    torch.manual_seed(0)
    head = BCEHead(**settings)
    head.build(3, description)
    return head


def test_it_starts_at_the_base_rate_and_its_loss_is_the_cross_entropy():
    description = climate("rounded rain")
    head, batch = built(description), batch_of(description, torch.arange(30.0))
    found = head.forecast(torch.zeros(30, 1, 3), batch).exceedance(batch["threshold"])
    np.testing.assert_allclose(found[0].flatten(), description.events.base_rate, rtol=1e-5)
    happened = batch["target"][..., None] >= batch["threshold"]
    expected = log_loss(happened.flatten(), found.flatten().double())
    assert head.loss(torch.zeros(30, 1, 3), batch).item() == pytest.approx(expected, rel=1e-5)


def test_it_learns_from_the_threshold_when_the_features_do_not_tell_the_site():
    torch.manual_seed(0)
    x = torch.randn(2000)
    centre = torch.tensor([5.0, 8.0]).repeat(1000)
    latest = centre + 2 * x
    y = latest + torch.randn(2000)
    events = Thresholds({"tail": [0.2]}).fit([y[::2].numpy(), y[1::2].numpy()])
    description = dataclasses.replace(climate("wind"), events=events)
    batch = batch_of(description, y)
    batch["threshold"] = torch.tensor(events.values, dtype=torch.float32).repeat(1000, 1)[:, None, None]
    head, features = built(description), ((latest - 6.5) / 2.5)[:, None, None].expand(-1, 1, 3)
    optimiser = torch.optim.Adam(head.parameters(), 0.1)
    for _ in range(200):
        optimiser.zero_grad()
        head.loss(features, batch).backward()
        optimiser.step()
    truth = torch.special.ndtr(latest - batch["threshold"].flatten())
    assert (head.forecast(features, batch).exceedance(batch["threshold"]).flatten() - truth).abs().mean() < 0.02


def test_probabilities_never_rise_with_the_threshold_in_any_order_and_ties_agree():
    description = climate("wind")
    head, batch = built(description), batch_of(description, torch.zeros(300))
    threshold = batch["threshold"] = torch.randint(5, 9, (300, 1, 1, 2)).float()
    found = head.forecast(300 * torch.randn(300, 1, 3), batch).exceedance(threshold)
    assert (found.diff() * threshold.diff() <= 0).all()
    assert (found.diff()[threshold.diff() == 0] == 0).all()
    assert (found.diff() > 0.1).any() and (found.diff() < -0.1).any()


def test_it_answers_only_for_the_events_it_knows():
    description = climate("rounded wind")
    batch, features = batch_of(description, torch.zeros(2)), torch.ones(2, 1, 3)
    low, high = description.events.values[0].tolist()
    forecast = built(description).forecast(features, batch)
    both = forecast.exceedance(batch["threshold"])
    # With whole reports, 'at least high - 0.3' is the event 'at least high'.
    found = forecast.exceedance(torch.tensor([high - 0.3, low, high + 1]))
    torch.testing.assert_close(found[..., :2], both.flip(-1))
    assert found[..., 2].isnan().all()
    batch["threshold"] = torch.tensor([[low, low], [low, np.nan]]).reshape(2, 1, 1, 2)
    single = built(description, event=1)
    found = single.forecast(features, batch).exceedance(batch["threshold"])
    assert found.isnan().flatten().tolist() == [True, False, True, True]
    assert single.case_loss(features, batch)[1] == 0


def test_compare_gets_one_model_for_each_event_unless_it_is_shared():
    assert BCEHead().specialists(2) == [{"event": 0}, {"event": 1}]
    assert BCEHead(shared=True).specialists(2) == BCEHead(event=1).specialists(2) == []
