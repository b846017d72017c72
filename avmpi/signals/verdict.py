"""Refuse a recording that the model cannot use, and warn of one that it may misread."""

import numpy as np
from numpy.typing import NDArray

from avmpi.errors import InputError
from avmpi.observations import FEWEST_USABLE_BEATS, Observations
from avmpi.settings import Settings
from avmpi.signals import rhythm
from avmpi.signals.survey import Survey
from avmpi.signals.traces import Flags

FEWEST_TO_JUDGE = 20
PACED_WIDTH_MS = 130

_LABELLED = {"sinus": "sinus rhythm", "paced": "paced rhythm", "flutter": "atrial flutter", "other": "another rhythm"}


def refuse_unusable(name: str, survey: Survey, observations: Observations, settings: Settings) -> None:
    """Raise InputError, with the reason, unless enough beats can be estimated."""
    status = observations.status
    usable = np.count_nonzero(status == "ok")
    if usable >= FEWEST_USABLE_BEATS:
        return
    if len(status) > FEWEST_USABLE_BEATS and survey.listed.status is None:
        if_af = np.count_nonzero(survey.status(settings.pause_ms, assume_af=True) == "ok")
        if if_af >= FEWEST_USABLE_BEATS:
            raise InputError(
                f"{name} shows {'too little' if usable else 'no'} atrial fibrillation: "
                f"{_other_rhythm(survey, ~survey.looks_af)}. The model holds only during AF. "
                "If you know that this is AF, add --assume-af."
            )
    if survey.listed.kind is not None and len(status) and (survey.listed.kind == "paced").mean() > 0.5:
        raise InputError(
            f"{name} is a paced rhythm: its labels mark most beats as paced. The model needs beats conducted during "
            "atrial fibrillation, so even --assume-af leaves too few. Choose another recording or stretch."
        )
    if not len(status) and survey.ecg is not None:
        raise InputError(
            f"No beats were found in {', '.join(lead.name for lead in survey.leads)} of {name}: the ECG is flat, "
            "missing or only noise. Check the signal, or choose another --lead or --start."
        )
    raise InputError(
        f"{name} has too few usable beats: {usable} of {len(status):,}{_left_out(status)}, and at least "
        f"{FEWEST_USABLE_BEATS} are needed. Give a longer or cleaner stretch of AF, with times in ms."
    )


def warnings_about(survey: Survey, observations: Observations) -> list[str]:
    """What may make the estimates wrong."""
    warnings, status = list(survey.warnings), observations.status
    used = status == "ok"
    if (doubted := used & ~survey.looks_af).any():
        warnings.append(
            f"{doubted.sum():,} of the {used.sum():,} beats analysed do not look like AF: "
            f"{_other_rhythm(survey, doubted)}. They are used because of --assume-af, and their estimates "
            "may mean nothing."
        )
    if survey.flutter:
        warnings.append(
            "The atrial activity is slow and regular, like atrial flutter. The method was made for AF, so treat the "
            "estimates with caution."
        )
    if rhythm.near_regular(np.where(used, observations.rr_ms, np.nan)):
        warnings.append(
            "The RR intervals are nearly regular, unlike conducted AF. If the beats come from an escape rhythm or a "
            "pacemaker, the estimates do not describe the AV node."
        )
    if len(used) < FEWEST_TO_JUDGE:
        warnings.append(
            f"There are only {len(used)} beats: too few to be sure of the rhythm, or to leave the prior behind."
        )
    if used.mean() < 0.5:
        warnings.append(f"Only {used.sum():,} of {len(used):,} beats can be estimated{_left_out(status)}.")
    if observations.mode == "ecg" and np.isnan(observations.aa_mean_ms[used]).all():
        warnings.append(
            "There are neither atrial times nor f-waves, so the atrial rate is drawn from a population range. "
            "The estimates are less certain, and biased if this patient's rate is unusual."
        )
    return warnings


def _left_out(status: NDArray[np.str_]) -> str:
    words, counts = np.unique(status[status != "ok"], return_counts=True)
    listed = ", ".join(f"{counts[place]:,} {words[place]}" for place in np.argsort(-counts, kind="stable"))
    return f" (left out: {listed})" if listed else ""


def _other_rhythm(survey: Survey, beats: Flags) -> str:
    """What the given beats look like instead of AF."""
    if survey.listed.rhythm is not None:
        words, counts = np.unique(survey.listed.rhythm[beats], return_counts=True)
        if label := _LABELLED.get(words[counts.argmax()]):
            return f"the record's labels say {label}"
    if survey.flutter:
        return "the atria beat fast but regularly, as in atrial flutter"
    if survey.fwaves is None or survey.ecg is None:
        return "the RR intervals are regular or follow a pattern, as in sinus or paced rhythm"
    p_wave = survey.fwaves.p_wave[beats]
    wide = np.median(survey.ecg.width_ms[beats]) > PACED_WIDTH_MS
    if np.count_nonzero(p_wave > rhythm.P_WAVES_SEEN) > np.count_nonzero(p_wave <= rhythm.P_WAVES_SEEN):
        if wide:
            return "P waves or spikes come before wide beats, as in paced rhythm, or sinus rhythm with a bundle block"
        return "P waves come before the beats, as in sinus rhythm"
    if wide:
        return "the beats are regular and wide, as in paced rhythm"
    return "the beats are regular or follow a pattern, as in sinus, junctional or paced rhythm, or flutter"
