"""Many runs in one folder: cohorts and studies."""
