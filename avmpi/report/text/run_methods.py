"""The methods paragraph of one run, to paste into a paper. Each helper returns its sentences on one topic."""

import numpy as np

from avmpi.core.estimates import Posterior
from avmpi.core.observations import CORRECTED
from avmpi.core.wording import counted
from avmpi.findings.cosinor import why_no_fit
from avmpi.inference.neural.cutting import WINDOW_MINUTES
from avmpi.inference.neural.features import SURROUNDING_BEATS
from avmpi.inference.neural.timing.control import ROTATIONS
from avmpi.inference.particle.allocation import LEAST_ESS_SHARE, MOST_GROWTH, first_counts
from avmpi.inference.particle.segments import cut
from avmpi.report.text.clock import duration_text, time_text
from avmpi.report.text.labels import REASON_LABELS
from avmpi.report.text.run_numbers import shares

CITATION = (
    "Karlsson M, Plappert F, Platonov PG, Östenson S, Wallman M, Sandberg F. ECG-based beat-to-beat assessment of "
    "AV node conduction properties during AF. Front Physiol. 2025;16:1624403."
)
LIMITS = (
    "The estimates are those of a model, which holds only for beats conducted through the AV node during AF. Their "
    "accuracy has been measured only on simulated data, not against invasive measurements. "
    "The software is a research tool, not a medical device."
)


def methods_paragraph(posterior: Posterior) -> str:
    method = [_filter, _dynamics, _smoother, _periods] if posterior.filtered else [_networks]
    parts = [describe(posterior) for describe in (_software, _beats, _atria, *method, _clock)]
    return " ".join([*filter(None, parts), LIMITS])


def _clock(posterior: Posterior) -> str:
    if "night" not in posterior.overall.label:
        return ""
    night = f"The night was {posterior.settings.night} by the recording's clock."
    if why_no_fit(posterior):
        return night
    return (
        f"{night} A 24-hour cosinor was fitted by least squares. Its intervals and its zero-amplitude test came from "
        "a parametric bootstrap, with autoregressive hourly residuals."
    )


def _software(posterior: Posterior) -> str:
    versions = dict(posterior.versions)
    own = versions.pop("avmpi", "")
    software = f"avmpi {own} ({', '.join(' '.join(each) for each in versions.items())})"
    what = "as means over periods" if posterior.settings.periods_only else "for each beat"
    how = (
        "an independent implementation of the network model, particle filter and smoother of Karlsson et al. (2025)"
        if posterior.filtered
        else f"by its neural method (weights of version {posterior.networks_version}). The properties are defined by "
        "the network model of Karlsson et al. (2025), "
        "whose particle filter and smoother were not used"
    )
    return (
        "The refractory period and conduction delay of the fast and the slow pathway of the atrioventricular (AV) node "
        f"were estimated {what} with {software}, {how}."
    )


def _networks(posterior: Posterior) -> str:
    if posterior.settings.periods_only:
        return _periods(posterior)
    return (
        f"{_periods(posterior)} A further network, which saw up to {SURROUNDING_BEATS} beats on each side, gave each "
        "beat's median and its central 80% and 95% credible regions."
    )


def _beats(posterior: Posterior) -> str:
    observations, settings, by_status = posterior.observations, posterior.settings, shares(posterior)
    if settings.annotations:
        source = f"taken from the record's annotations ({settings.annotations})"
    elif observations.excerpts:
        source = "detected automatically in the recorded signals"
    else:
        source = "supplied as a list"
    first_s, last_s = observations.time_ms[[0, -1]] / 1000
    stretch = duration_text(last_s - first_s)
    if settings.start:
        stretch += f", starting {time_text(settings.start, None)} (h:min:s) into the recording"
    if settings.from_time:
        stretch += f", from {settings.from_time}"
    if settings.to_time:
        stretch += f" until {settings.to_time}"
    used = by_status.pop("ok")
    reasons = ", ".join(f"{REASON_LABELS[reason].short}: {share.beats:,}" for reason, share in by_status.items())
    left_out = f"; the rest were left out ({reasons.lower().replace('not af', 'not AF')})" if reasons else ""
    sentences = [
        f"Beats were {source}.",
        f"Of {len(observations):,} beats in {stretch}, {used.beats:,} ({used.of_beats:.1%}) were "
        f"{'used' if settings.periods_only else 'estimated'}{left_out}.",
        f"RR intervals above {settings.pause_ms:g} ms counted as pauses.",
        *(note for note in observations.notes if note.startswith(CORRECTED)),
    ]
    if settings.assume_af:
        sentences.append("The rhythm was assumed to be atrial fibrillation (AF) throughout.")
    return " ".join(sentences)


def _atria(posterior: Posterior) -> str:
    observations = posterior.observations
    leads = {excerpt.kind: excerpt.lead for excerpt in observations.excerpts}
    if observations.mode == "egm":
        source = f"detected in the electrogram {leads['egm']}" if "egm" in leads else "supplied as a list"
        return f"Atrial activation times were {source}."
    measured = ~np.isnan(observations.aa_mean_ms[observations.status == "ok"])
    if not measured.any() and not posterior.filtered:
        return "No atrial signal was available, so the atrial rate was taken to be from a population range."
    if not measured.any():
        return (
            "No atrial signal was available, so atrial impulses were drawn at a rate from a population range, "
            "which the published method does not do."
        )
    source = (
        f"measured in the f-waves of lead {leads['fwaves']} after QRST cancellation"
        if "fwaves" in leads
        else "supplied with the beats"
    )
    if not posterior.filtered:
        return f"The mean and standard deviation of the atrial cycle length were {source}."
    unmeasured = np.count_nonzero(~measured)
    rest = f" For {counted(unmeasured, 'beat')} without these, a population range was used." if unmeasured else ""
    return (
        f"Atrial impulses were drawn from the mean and standard deviation (SD) of the atrial cycle length, {source}, "
        f"with the SD multiplied by {posterior.settings.atrial_spread:g}.{rest}"
    )


def _filter(posterior: Posterior) -> str:
    settings = posterior.settings
    counts = first_counts(settings, posterior.observations.mode)
    copies = f" ({counts.copies} for each resampled parent)" if counts.copies > 1 else ""
    more = (
        f", and up to {MOST_GROWTH} times as many for a beat whose effective sample size was under "
        f"{LEAST_ESS_SHARE:.0%} of that"
    )
    rule = (
        "the shortest RR interval minus 50 ms, as published"
        if settings.coupling == "shortest-rr"
        else "fixed, where the publication uses the shortest RR interval minus 50 ms"
    )
    return (
        f"The filter used {counts.particles:,} particles{copies}{more if settings.adaptive else ''}. "
        "It had a Gaussian weight with an SD of "
        f"{settings.weight_sd_ms:g} ms, and the random seed {settings.seed}. The refractory period of the coupling "
        f"node was {posterior.coupling_ms:.4g} ms ({rule})."
    )


def _dynamics(posterior: Posterior) -> str:
    drift = posterior.settings.drift
    if drift == "auto":
        return (
            "In place of the published random walk, the model's parameters varied around a centre that was learned "
            "from the patient's beats and could change (drift = auto). This was an extension in avmpi, and not the "
            "published model."
        )
    scale = "the published covariance" if drift == 1 else f"{drift:g} times the published covariance"
    return f"From beat to beat, the model's parameters followed a bounded random walk with {scale}."


def _smoother(posterior: Posterior) -> str:
    settings = posterior.settings
    among = "all particles" if settings.candidates == "all" else f"at most {settings.candidates:,} particles a beat"
    how = (
        f"In place of backward sampling, {among} were reweighted to the posterior of the beat's window, and "
        f"{settings.trajectories:,} trajectories were drawn from them"
        if posterior.means_from_windows
        else f"Backward sampling drew {settings.trajectories:,} trajectories from {among}"
    )
    if len(cut(posterior.observations, settings)) > 1:
        how += (
            f", in segments of about {settings.segment_beats:,} beats, each run with {settings.overlap_beats} more "
            "beats before and after"
        )
    return (
        f"{how}. Results are posterior medians with central 80% and 95% credible regions. Samples in which a pathway "
        "did not fire were left out."
    )


def _periods(posterior: Posterior) -> str:
    if (windows := posterior.window_posterior) is None:
        return "Means over periods have the central 95% interval of the trajectories' means, which leaves out bias."
    trained_on = (
        "simulations of the model"
        if posterior.networks_version < 2
        else "simulated patients: nodes fitted to Holters of the Long Term AF Database (Petrutiu et al., 2007), nodes "
        "from the published prior, and two other models of AV conduction"
    )
    learned = (
        f"The posterior of each window of about {WINDOW_MINUTES} minutes was estimated from summaries of its RR "
        f"intervals and of any atrial activity, by neural networks that were trained on {trained_on}. "
        "This is an extension in avmpi."
    )
    periods = (
        "Means over periods are those of the windows, and their 95% intervals include the error that windows share."
        if posterior.means_from_windows
        else "Means over periods are those of the trajectories. Their 95% intervals span both the trajectories' "
        "interval and the windows', which includes the error that beats share."
    )
    sentences, all_windows = [learned, periods], counted(len(windows.unfamiliar), "window")
    if windows.unfamiliar.any():
        sentences.append(
            f"{windows.unfamiliar.sum():,} of {all_windows} matched no simulated one, and got intervals as wide as "
            "the prior's."
        )
    if windows.timing is not None and windows.timed.any():
        sentences.append(
            f"In {windows.timed.sum():,} of {all_windows}, the atrial activation times predicted later beats better "
            f"than {ROTATIONS} rotations of the atrial cycles did, and sharpened the posterior."
        )
    elif windows.timing is not None:
        sentences.append("Only the rate of the atrial activations entered the windows, and not their times.")
    return " ".join(sentences)
