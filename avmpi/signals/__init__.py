"""From a Recording to Observations: beats, their shapes, the rhythm, and what the atria do."""

from avmpi.signals.extraction import extract

__all__ = ["extract"]
