"""Fitting the networks of the windows, their beats, their errors and the next interval."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import logsumexp
from numpy.typing import NDArray

from avmpi.estimates import SDS_IN_95
from avmpi.inference.neural import prediction
from avmpi.inference.neural.errors import COMPONENTS, FADE_MS, FADING, OF_BEAT, OF_WINDOW, QUICK, SHARED
from avmpi.inference.neural.networks import BEAT_OUTPUTS, Tensor, Weights, beat_network, error_network, window_network
from training.networks.descent import (
    JAX,
    MEAN_IMPORTANCE_PER_MS,
    descend,
    new_layer,
    new_layers,
    quantile_loss,
    standardising,
)
from training.networks.examples import Examples, Predictions
from training.networks.sequences import MOST_WINDOWS, STEP_MS, STEPS, Sequences

_WINDOW_WIDTH, _SUMMARY_WIDTH, _BEAT_WIDTH, _ERROR_WIDTH, _PREDICTION_WIDTH = 192, 48, 96, 64, 64
_ROUNDED_WITHIN_SDS = 1.0  # a window's loss is quadratic for small errors and linear for the few large ones


def fit_window_and_beat(random: np.random.Generator, examples: Examples, epochs: float) -> Weights:
    """Together, so that the window's summary holds what its beats need."""
    beat_features = examples.beat_features[:, 0]
    fixed = standardising("window", examples.features) | standardising("beat", beat_features)
    start = (
        new_layers(random, "window", examples.features.shape[1], _WINDOW_WIDTH, 3, _SUMMARY_WIDTH)
        | new_layers(random, "beat", beat_features.shape[1], _BEAT_WIDTH, 2, BEAT_OUTPUTS)
        | new_layer(random, "beat.window", _SUMMARY_WIDTH, _BEAT_WIDTH)
    )
    return descend(random, _window_and_beat_loss, start, fixed, examples, epochs, 512)


def _window_and_beat_loss(
    weights: Weights, features: Tensor, mean_phi: Tensor, beat_features: Tensor, beat_phi: Tensor
) -> Tensor:
    window = window_network(JAX, weights, features)
    miss_ms, known = jnp.nan_to_num(mean_phi) - window.mean_ms, ~jnp.isnan(mean_phi)
    sd_ms = jnp.exp(window.log_sd)
    of_mean = jnp.sqrt(miss_ms**2 + (_ROUNDED_WITHIN_SDS * jax.lax.stop_gradient(sd_ms)) ** 2) * MEAN_IMPORTANCE_PER_MS
    of_sd = window.log_sd + 1.25 * jnp.abs(jax.lax.stop_gradient(miss_ms)) / sd_ms
    quantiles_ms, silent_log_odds = beat_network(JAX, weights, window, beat_features)
    of_silence = optax.sigmoid_binary_cross_entropy(silent_log_odds, jnp.isnan(beat_phi[..., :2])).mean()
    return (known * (of_mean + 0.2 * of_sd)).mean() + 3 * quantile_loss(quantiles_ms, beat_phi) + 0.3 * of_silence


def fit_prediction(random: np.random.Generator, examples: Predictions, epochs: float) -> Weights:
    start = new_layers(random, "next", examples.features.shape[1], _PREDICTION_WIDTH, 2, 3 * prediction.COMPONENTS)
    return descend(random, _prediction_loss, start, standardising("next", examples.features), examples, epochs, 1024)


def _prediction_loss(weights: Weights, features: Tensor, centres: Tensor, widths: Tensor, log_rr: Tensor) -> Tensor:
    mixture = prediction.prediction_network(JAX, weights, prediction.Inputs(features, centres, widths))
    terms = prediction.log_terms(JAX, mixture, log_rr)
    return (logsumexp(mixture.log_weights, axis=-1) - logsumexp(terms, axis=-1)).mean()


def fit_errors(random: np.random.Generator, sequences: Sequences, epochs: float) -> Weights:
    fixed = standardising("error", sequences.context[sequences.log_sd[..., 0] != 0])
    start = new_layers(random, "error", sequences.context.shape[2], _ERROR_WIDTH, 1, 4 * COMPONENTS)
    start["error.out.bias"].reshape(4, COMPONENTS)[:, 0] = 2  # at zero, a shared component has no gradient
    return descend(random, _error_loss, start, fixed, sequences, epochs, 64)


def _step_correlations(fade_ms: float) -> NDArray[np.float32]:
    """Between the means of a fading component over any two steps."""
    ratio, apart = STEP_MS / fade_ms, np.abs(np.arange(STEPS)[:, None] - np.arange(STEPS))
    within, between = 2 * (ratio + np.expm1(-ratio)), 2 * (np.cosh(ratio) - 1) * np.exp(-ratio * apart)
    return (np.where(apart, between, within) / ratio**2).astype(np.float32)


def question_variances(sizes_ms: Tensor, window: Tensor, beats: Tensor, relative_sd: Tensor, spans: Tensor) -> Tensor:
    """By recording, question and property: what `errors.error_sd_ms` gives, with beats gathered into steps."""

    def shares(first: Tensor, stop: Tensor) -> Tensor:
        inside = beats[:, None] * ((np.arange(STEPS) >= first[..., None]) & (np.arange(STEPS) < stop[..., None]))
        return inside / jnp.maximum(inside.sum(axis=2, keepdims=True), 1)

    weight = shares(spans[..., 0], spans[..., 1]) - shares(spans[..., 2], spans[..., 3])
    member = (window[..., None] == np.arange(MOST_WINDOWS)).astype(jnp.float32)
    of_window = weight @ member
    variance = jnp.square(jnp.einsum("rqw,rwpc->rqpc", of_window, sizes_ms[..., :SHARED])).sum(axis=3)
    variance += of_window**2 @ sizes_ms[..., OF_WINDOW] ** 2
    of_beat = relative_sd * (member @ sizes_ms[..., OF_BEAT])
    variance += weight**2 / jnp.maximum(beats, 1)[:, None] @ of_beat**2
    for number, fade_ms in enumerate(FADE_MS):
        own_ms, correlations = sizes_ms[..., FADING + number], _step_correlations(fade_ms)
        if number < QUICK:
            terms = weight[:, :, None, :] * (relative_sd * (member @ own_ms)).transpose(0, 2, 1)[:, None]
            variance += (terms * (terms @ correlations)).sum(axis=3)
        else:  # these sizes are constant within a window, so the steps are summed first
            terms = weight[:, :, None, :] * member.transpose(0, 2, 1)[:, None]
            pairs = jnp.einsum("rqvs,rqws->rqvw", terms, terms @ correlations)
            variance += jnp.einsum("rqvw,rvp,rwp->rqp", pairs, own_ms, own_ms)
    return variance


def _error_loss(weights: Weights, log_sd: Tensor, context: Tensor, *rest: Tensor) -> Tensor:
    """Quantile losses on the log of the miss. They are least where the 95% and 80% intervals hold as they say."""
    *layout, miss_ms = rest
    variance = question_variances(error_network(JAX, weights, log_sd, context, SHARED), *layout)
    log_sds = jnp.log(jnp.abs(jnp.nan_to_num(miss_ms)) + 1e-3) - jnp.log(variance + 1e-2) / 2
    loss = 0
    for level, sds, importance in ((0.95, SDS_IN_95, 1.0), (0.8, 1.2816, 0.15)):
        beyond = log_sds - np.log(sds)
        loss += importance * jnp.maximum(level * beyond, (level - 1) * beyond)
    return 10 * (loss * ~jnp.isnan(miss_ms)).mean()
