"""What each stream of random numbers is for."""

import enum


class Purpose(enum.IntEnum):
    """Streams that must not share numbers. The values are part of every seed's result."""

    PRIOR = 0
    ATRIA = 1
    RESAMPLING = 2
    SMOOTHING = 3
    CENTRES = 4
    FREE_ATRIA = 5
    REFRACTORY_VARIATION = 6
    ERROR = 16  # and upwards, one for each component
    DRIFT = 256  # and upwards, where several drifts lead to one beat
