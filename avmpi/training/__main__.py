"""`python -m avmpi.training`: simulate, fit, and write the weights. docs/learning.md has the recipe."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from avmpi.inference.learning.networks import WEIGHTS_PATH, Weights, widened
from avmpi.training.batches import simulated
from avmpi.training.examples import Examples, draw_examples
from avmpi.training.fitting import fit_errors, fit_window_and_beat
from avmpi.training.mixture import fit_novelty
from avmpi.training.references import draw_centres, prior_quantiles
from avmpi.training.sequences import Sequences, draw_sequences

WEIGHTS_FORMAT_VERSION = 1
_WINDOWS, _SEQUENCES, _ERROR_FIT, _MIXTURE, _CENTRES = range(5)  # a random stream each
_WINDOW_BATCHES, _WINDOW_PATIENTS, _WINDOW_EPOCHS = 600, 1024, 12
_SEQUENCE_BATCHES, _SEQUENCE_PATIENTS, _SEQUENCE_EPOCHS = 64, 256, 10


def train(seed: int, scale: float, work: Path) -> Weights:
    def random(purpose: int) -> np.random.Generator:
        return np.random.default_rng((seed, purpose))

    print("Simulating windows", flush=True)
    batches = max(round(scale * _WINDOW_BATCHES), 1)
    examples = Examples(*simulated(draw_examples, (seed, _WINDOWS), batches, _WINDOW_PATIENTS, work))
    print(f"Fitting the window and beat networks to {len(examples.features):,} windows", flush=True)
    if not (fitted := work / f"networks-{seed}-of-{batches}-batches.npz").exists():
        np.savez(fitted, **fit_window_and_beat(np.random.default_rng(seed), examples, _WINDOW_EPOCHS))
    networks = dict(np.load(fitted))
    novelty = fit_novelty(random(_MIXTURE), examples.features)
    print("Simulating recordings", flush=True)
    draw, batches = partial(draw_sequences, widened(networks)), max(round(scale * _SEQUENCE_BATCHES), 1)
    sequences = Sequences(*simulated(draw, (seed, _SEQUENCES), batches, _SEQUENCE_PATIENTS, fitted.with_suffix("")))
    print(f"Fitting the error network to {len(sequences.context):,} recordings", flush=True)
    errors = fit_errors(random(_ERROR_FIT), sequences, _SEQUENCE_EPOCHS)
    references = {"prior.quantiles_ms": prior_quantiles(seed), "centres": draw_centres(random(_CENTRES))}
    return {**networks, **novelty, **errors, **references, "format_version": np.array(WEIGHTS_FORMAT_VERSION)}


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
