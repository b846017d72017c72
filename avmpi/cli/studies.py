"""The commands that simulate patients and run studies."""

from typing import Annotated

import typer

from avmpi.cli.options import Out
from avmpi.cli.session import session


def simulate(
    *,
    out: Out,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same patient.")] = 0,
    duration: Annotated[str, typer.Option(metavar="T", help="Such as 90, 10m or 24h.")] = "1m",
    trend: Annotated[str, typer.Option(metavar="KIND", help="steady, drifting, stepped or respiration.")] = "steady",
) -> None:
    """Make a patient whose AV node is known: a WFDB record, truth.csv, and the true beats and atrial times."""
    with session(resumable=False) as job:
        from avmpi.cli.summary import say
        from avmpi.studies import simulation
        from avmpi.studies.patient_files import RECORD, write_patient

        def make() -> None:
            patient = simulation.simulate(seed=seed, duration=duration, trend=trend)
            write_patient(patient, out, job.progress)
            rate = 60_000 * len(patient.beat_ms) / patient.duration_ms
            say(f"Made {patient.name}: {len(patient.beat_ms):,} beats, {rate:.0f} a minute.")
            say(f"The record is {out / RECORD}, and its true properties are in {out / 'truth.csv'}")

        job.ranks.on_leader(make)
