"""What the commands say about observations and results."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import PROPERTIES, Posterior, known_quantile
from avmpi.observations import STATUS_MEANINGS, Observations


def say(*lines: str) -> None:
    for line in lines:
        print(line, flush=True)


def _warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {warning}" for warning in warnings]


def _usage_lines(status: NDArray[np.str_], verb: str) -> list[str]:
    counts = Counter(status.tolist())
    used = counts.pop("ok", 0)
    lines = [f"{used:,} of {len(status):,} beats ({used / len(status):.1%}) {verb}." + (" Left out:" if counts else "")]
    return lines + [f"  {count:>7,} {name}: {STATUS_MEANINGS[name]}" for name, count in counts.most_common()]


def say_observed(observations: Observations) -> None:
    say(*observations.notes, *_warning_lines(observations.warnings))


def say_extracted(observations: Observations, out: Path) -> None:
    say_observed(observations)
    say(*_usage_lines(observations.status, "can be estimated"), f"Wrote the observations to {out}")


def say_result(posterior: Posterior, out: Path) -> None:
    say("", *_usage_lines(posterior.status, f"were estimated by the {posterior.observations.mode.upper()} filter"))
    if (posterior.status == "ok").any():
        say("", "        typical beat (95% region)    mean of all beats (95%)    narrower than the prior")
        beat = {name: known_quantile(posterior.statistic(name), 0.5) for name in ("median", "q025", "q975")}
        whole = posterior.overall
        for i, name in enumerate(PROPERTIES):
            typical = f"{beat['median'][i]:4.0f} ms ({beat['q025'][i]:.0f} to {beat['q975'][i]:.0f})"
            mean = f"{whole.mean[0, i]:4.0f} ms ({whole.q025[0, i]:.0f} to {whole.q975[0, i]:.0f})"
            say(f"  {name.upper()}  {typical:<29}{mean:<27}{posterior.narrowing[i]:4.0%}")
    say("", *_warning_lines(posterior.warnings), f"Results are in {out}: open report.html, or read beats.csv.")
