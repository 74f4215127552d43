"""What the heads cost: in a training step, in scoring, and the ensemble CRPS beside scoringrules'."""

import dataclasses
import os
import statistics
import time
import timeit
from collections.abc import Callable, Iterator

import scoringrules
import torch
from torch.profiler import ProfilerActivity, profile

from benchmarks import race
from exframe import Head, Input, heads
from exframe.backbones import StationHybrid
from exframe.model.ensemble import ensemble_crps
from exframe.testing.climates import batch_of, climate

Row = tuple[str, str, str]
CASES, MEMBERS = 165_888, 50
# As for KNMI: 7 hours of 6 channels at a station and its 10 neighbours.
STATION_INPUTS = {
    "history": Input(("time", "channel"), (7, 6)),
    "neighbours": Input(("neighbour", "time", "channel"), (10, 7, 6)),
    "offsets": Input(("neighbour", "channel"), (10, 3)),
    "context": Input(("channel",), (7,)),
}


def run() -> Iterator[Row]:
    torch.manual_seed(0)
    yield training_step()
    yield from ensemble()
    yield scoring(heads.MRiceHead(), "rounded wind", "under 10")
    yield scoring(heads.MixedLogNormalHead(), "rounded rain")
    yield scoring(heads.QuantileHead(), "rounded wind")


def training_step() -> Row:
    description = dataclasses.replace(climate("rounded wind", leads=6), inputs=STATION_INPUTS)
    values = torch.tensor(description.target.quantiles, dtype=torch.float32)
    batch = batch_of(description, values[torch.randint(len(values), (512, 1, 6))])
    batch |= {name: torch.randn(512, 1, *spec.shape) for name, spec in STATION_INPUTS.items()}
    batch["trained_as"] = batch["site"]

    def stepper(head: Head) -> Callable[[], None]:
        backbone = StationHybrid()
        head.build(backbone.build(description), description)
        optimiser = torch.optim.AdamW([*backbone.parameters(), *head.parameters()], fused=True)

        def step() -> None:
            optimiser.zero_grad()
            head.loss(backbone(batch), batch).backward()
            optimiser.step()

        return step

    direct, mrice = race(stepper(heads.BCEHead(event=0)), stepper(heads.MRiceHead()), rounds=40)
    measured = f"{mrice / direct:.2f} ({1e3 * mrice:.1f} ms against {1e3 * direct:.1f})"
    return "StationHybrid step of 512 samples and 6 leads, MRiceHead over BCEHead", measured, "at most 1.3"


def ensemble() -> Iterator[Row]:
    def backward(score: Callable[..., torch.Tensor], cases: int = CASES, members: int = MEMBERS) -> Callable:
        forecast, observed = torch.randn(cases, members, requires_grad=True), torch.randn(cases)
        return lambda: torch.autograd.grad(score(forecast, observed).mean(), forecast)

    def ours(forecast: torch.Tensor, observed: torch.Tensor) -> torch.Tensor:
        return ensemble_crps(forecast, observed, fair=True)

    def peer(estimator: str) -> Callable[..., torch.Tensor]:
        return lambda forecast, y: scoringrules.crps_ensemble(y, forecast, estimator=estimator, backend="torch")

    # Its other exact estimators sort twice or need members × members memory.
    seconds, *peers = race(backward(ours), backward(peer("pwm")), backward(peer("qd")), rounds=3)
    measured = f"{min(peers) / seconds:.1f} times as fast ({seconds:.2f} s against {min(peers):.2f})"
    yield f"ensemble CRPS and gradient, {CASES:,} × {MEMBERS}, against scoringrules' best", measured, "1; aim for 2"
    small, large = (allocated(backward(ours, 2000, members)) for members in (MEMBERS, 4 * MEMBERS))
    yield "ensemble CRPS, bytes allocated with 4 times the members", f"{large / small:.1f} times", "4"


def allocated(work: Callable[[], object]) -> int:
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recorded:
        work()
    return sum(max(event.self_cpu_memory_usage, 0) for event in recorded.events())


def scoring(head: Head, name: str, target: str = "") -> Row:
    description = climate(name, leads=6)
    head.build(4, description)
    batch = batch_of(description, torch.zeros(8192))
    forecast = head.eval().forecast(5 * torch.randn(8192, 1, 4), batch)
    observed, threshold = forecast.sample(1)[..., 0], batch["threshold"]
    parts = {
        "exceedance": lambda: forecast.exceedance(threshold),
        "crps": lambda: forecast.crps(observed),
        "twcrps": lambda: forecast.twcrps(observed, threshold),
        "pit": lambda: forecast.pit(observed),
        "3 quantiles": lambda: forecast.quantile(torch.tensor([0.5, 0.9, 0.99])),
        "mean": forecast.mean,
    }
    # A thread that waits for another would count as CPU time.
    torch.set_num_threads(1)
    costs = {}
    for part, work in parts.items():
        # The first round builds the tables.
        rounds = timeit.repeat(work, timer=time.process_time, repeat=4, number=1)[1:]
        costs[part] = statistics.median(rounds) * 1e6 / observed.numel()
    measured = f"{sum(costs.values()):.1f} ({', '.join(f'{part} {cost:.1f}' for part, cost in costs.items())})"
    return (
        f"{type(head).__name__}, CPU seconds on one thread to score a million cases with 2 thresholds",
        measured,
        target,
    )
