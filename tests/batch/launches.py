from avmpi.batch.runner import run_part, run_whole
from avmpi.batch.study import study_batch


def run_study(study, out, job, part=None):
    batch = study_batch(study, out)
    return run_whole(batch, job) if part is None else run_part(batch, part, job)
