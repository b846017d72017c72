"""How long work tells its caller where it is, without printing."""

from collections.abc import Callable

Progress = Callable[[str, float, float], None]
"""Called with a stage's name, the amount done and the total. It may raise `Stopped` to end the work."""


def silent(stage: str, done: float, total: float) -> None:
    """The `Progress` of a caller who does not ask."""
