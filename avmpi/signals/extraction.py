"""Join the signal chain: a Recording goes in, Observations come out."""

from dataclasses import replace

import numpy as np

from avmpi.errors import InputError
from avmpi.observations import Observations, observe
from avmpi.progress import Progress, silent
from avmpi.recordings.recording import Recording
from avmpi.settings import Settings
from avmpi.signals.beats import find_beats, touching
from avmpi.signals.rhythm import episodes, rr_evidence

FEWEST_BEATS = 5


def extract(recording: Recording, settings: Settings, progress: Progress = silent) -> Observations:
    """Find the beats, decide which the model may see, and measure the atria."""
    start_ms = 1000 * settings.start
    stop_ms = np.inf if settings.duration is None else start_ms + 1000 * settings.duration
    atrial_ms, listed, notes = recording.atrial_ms, recording.beats, recording.notes
    if listed is not None:
        inside = (listed.time_ms >= start_ms) & (listed.time_ms < stop_ms)
        time_ms = listed.time_ms[inside]
        waves = {n: v[inside] for n in ("aa_mean_ms", "aa_sd_ms", "sqi") if (v := getattr(listed, n)) is not None}
        status = np.full(len(time_ms), "ok", "<U7") if listed.status is None else listed.status[inside]
    else:
        from avmpi.signals import atrial

        stop_ms = min(stop_ms, recording.duration_ms)
        leads = [x for x in recording.leads if (x.name == settings.lead if settings.lead else x.kind == "ecg")]
        if not leads:
            raise InputError("The recording has no ECG lead. Name one with --lead.")
        beats = find_beats(leads, start_ms, stop_ms, progress=progress)
        time_ms = beats.time_ms
        status = np.select([beats.after_gap, beats.ectopic], ["gap", "ectopic"], "ok")
        fwaves = atrial.measure_fwaves(leads, time_ms, beats.shape, status == "ok", progress=progress)
        waves = {n: getattr(fwaves, n) for n in ("aa_mean_ms", "aa_sd_ms", "sqi")}
        notes += tuple(fwaves.notes)
        if settings.mode == "egm":
            name = settings.atrial_lead
            grams = [x for x in recording.leads if (x.name == name if name else x.kind == "egm")]
            if grams:
                found = atrial.detect_activations(grams, time_ms, start_ms, stop_ms, progress=progress)
                atrial_ms, notes = found.time_ms, notes + tuple(found.notes)
                status[touching(time_ms, found.unusable_ms)] = "noise"
    if settings.mode == "egm" and atrial_ms is None:
        raise InputError("The mode egm needs an electrogram or atrial times. Give --atrial, or use --mode ecg.")
    if not settings.assume_af and (listed is None or listed.status is None):
        status[~episodes(rr_evidence(np.diff(time_ms, prepend=np.nan)))] = "not_af"
    result = observe(time_ms, status=status, atrial_ms=atrial_ms, pause_ms=settings.pause_ms, **waves)
    if np.count_nonzero(result.status == "ok") < FEWEST_BEATS:
        raise InputError("Too few beats in AF. If the rhythm is AF, add --assume-af.")
    return replace(result, name=recording.name, clock=recording.clock, notes=notes, warnings=recording.warnings)
