"""Motion estimation: fit the model to the lines, coarse to fine. Begin at `schedules.py`."""
