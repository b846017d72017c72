"""`python -m avmpi.training`: simulate, fit, and write the weights. docs/learning.md has the recipe."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from avmpi.inference.learning.networks import WEIGHTS_PATH, Tensor, Weights, widened
from avmpi.training.batches import Draw, simulated
from avmpi.training.changes import OVER_HOURS, WITHIN_A_WINDOW, Changes, draw_changes, fit_change_sizes
from avmpi.training.electrograms import CurveExamples, TimingExamples, draw_curve_examples, draw_timing_examples
from avmpi.training.examples import Examples, draw_examples
from avmpi.training.fitting import fit_errors, fit_window_and_beat
from avmpi.training.mixture import fit_novelty
from avmpi.training.recipes import BROAD, CLINICAL
from avmpi.training.references import draw_centres, prior_quantiles
from avmpi.training.sequences import Sequences, draw_sequences
from avmpi.training.timing_fitting import fit_curves, fit_timing

WEIGHTS_FORMAT_VERSION = 1
# A random stream each.
_WINDOWS, _SEQUENCES, _ERROR_FIT, _MIXTURE, _CENTRES, _LONG = range(6)
_CLINICAL_WINDOWS, _CLINICAL_SEQUENCES, _WINDOW_FIT, _SHORT = range(6, 10)
_CURVES, _CLINICAL_CURVES, _CURVE_FIT, _TIMING, _CLINICAL_TIMING, _TIMING_FIT = range(10, 16)


def train(seed: int, scale: float, work: Path) -> Weights:
    """Each step's simulations and weights are kept in `work`, so that a stopped rebuild goes on where it was."""
    weights: dict[str, Tensor] = {"format_version": np.array(WEIGHTS_FORMAT_VERSION)}
    folder = work / f"seed-{seed}-scale-{scale:g}"

    def random(purpose: int) -> np.random.Generator:
        return np.random.default_rng((seed, purpose))

    def drawn(draw: Draw, purpose: int, batches: int, patients: int) -> list[Tensor]:
        return simulated(draw, (seed, purpose), max(round(scale * batches), 1), patients, folder)

    def examples() -> Examples:
        broad = drawn(partial(draw_examples, BROAD), _WINDOWS, 600, 1024)
        clinical = drawn(partial(draw_examples, CLINICAL), _CLINICAL_WINDOWS, 200, 1024)
        return Examples(*map(np.concatenate, zip(broad, clinical, strict=True)))

    def windows() -> Weights:
        return fit_window_and_beat(random(_WINDOW_FIT), examples(), epochs=12)

    def novelty() -> Weights:
        return fit_novelty(random(_MIXTURE), examples().features)

    def errors() -> Weights:
        broad = drawn(partial(draw_sequences, widened(weights), BROAD), _SEQUENCES, 48, 256)
        clinical = drawn(partial(draw_sequences, widened(weights), CLINICAL), _CLINICAL_SEQUENCES, 16, 256)
        sequences = Sequences(*map(np.concatenate, zip(broad, clinical, strict=True)))
        return fit_errors(random(_ERROR_FIT), sequences, epochs=8)

    def references() -> Weights:
        return {"prior.quantiles_ms": prior_quantiles(seed), "centres": draw_centres(random(_CENTRES))}

    def changes() -> Weights:
        so_far = {**widened(weights), "change.sizes": np.zeros(0, np.float32)}
        slow = drawn(partial(draw_changes, so_far, OVER_HOURS), _LONG, 4, 128)
        quick = drawn(partial(draw_changes, so_far, WITHIN_A_WINDOW), _SHORT, 8, 512)
        return {"change.sizes": fit_change_sizes(Changes(*map(np.concatenate, zip(slow, quick, strict=True))))}

    def curves() -> Weights:
        broad = drawn(partial(draw_curve_examples, widened(weights), BROAD), _CURVES, 56, 512)
        clinical = drawn(partial(draw_curve_examples, widened(weights), CLINICAL), _CLINICAL_CURVES, 8, 512)
        return fit_curves(
            random(_CURVE_FIT), CurveExamples(*map(np.concatenate, zip(broad, clinical, strict=True))), epochs=8
        )

    def timing() -> Weights:
        broad = drawn(partial(draw_timing_examples, widened(weights), BROAD), _TIMING, 84, 512)
        clinical = drawn(partial(draw_timing_examples, widened(weights), CLINICAL), _CLINICAL_TIMING, 12, 512)
        return fit_timing(
            random(_TIMING_FIT), TimingExamples(*map(np.concatenate, zip(broad, clinical, strict=True))), epochs=8
        )

    for step in (windows, errors, references, changes, novelty, curves, timing):
        print(f"Learning: {step.__name__.replace('_', ' ')}", flush=True)
        if not (path := folder / f"{step.__name__}.npz").exists():
            np.savez(path, **step())
        weights |= np.load(path)
    return weights


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the patients to simulate")
    parser.add_argument(
        "--work",
        type=Path,
        default=Path("out/training"),
        help="for the steps that are done; empty it after a change of code",
    )
    parser.add_argument("--out", type=Path, default=WEIGHTS_PATH)
    asked = parser.parse_args()
    np.savez_compressed(asked.out, **train(asked.seed, asked.scale, asked.work))
    print(f"Wrote {asked.out}")
