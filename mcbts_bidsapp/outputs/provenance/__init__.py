"""Which results are finished and still current, so that a run can resume."""
