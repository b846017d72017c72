"""Every setting, with its default, range and meaning."""

import difflib
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

from avmpi.core.errors import InputError
from avmpi.core.times_of_day import DailySpan, parse_clock, parse_time_of_day, parse_time_zone, time_of_day_text

COUPLING_MS = 250.0  # the coupling node's refractory period in Karlsson et al. (2025)
LONGEST_RR_MS = 4000  # the most that pause_ms can let through
MAX_PARTICLES = 4_000_000_000  # the integer weights of this many particles still add up inside 63 bits


@dataclass(frozen=True)
class Rule:
    """What a setting accepts. `parse` returns the canonical value or raises ValueError."""

    form: str  # the placeholder in a command's help, such as N
    allowed: str  # the allowed values in words, for errors and the manual
    parse: Callable[[Any], Any]


def _number(low: float, high: float, *, whole: bool = False, word: str | None = None) -> Rule:
    """Make the rule for a number from `low` to `high`, or for one `word` in its place."""

    def parse(value: Any) -> float | str:
        if word is not None and value == word:
            return word
        if isinstance(value, bool):
            raise ValueError
        number = int(value) if str(value).isdecimal() else float(value)  # a float would round a large seed
        if not low <= number <= high or (whole and number != int(number)):
            raise ValueError
        return int(number) if whole else float(number)

    span = f"{'a whole number' if whole else 'a number'} from {low:,} to {high:,}"
    form = "N" if whole else "X"
    return Rule(form, span, parse) if word is None else Rule(f"{form}|{word}", f"{span}, or {word}", parse)


def _choice(*words: str) -> Rule:
    """Make the rule for one of these words, in any case."""

    def parse(value: Any) -> str:
        spelled = str(value).replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u").lower()
        return words[[word.lower() for word in words].index(spelled)]

    return Rule("|".join(words), " or ".join(words), parse)


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError
    return value


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError
    return str(value).strip()


def parse_seconds(value: Any) -> float:
    """Read 90, 90s, 10m, 3h20m, 10:30 (minutes and seconds) or 1:30:00 as seconds."""
    text = str(value).strip().lower()
    number = r"(\d+(?:\.\d*)?|\.\d+)"
    with_units = re.fullmatch(rf"(?:{number}\s*h\s*)?(?:{number}\s*m(?:in)?\s*)?(?:{number}\s*s)?", text)
    if re.fullmatch(number, text):
        seconds = float(text)
    elif text and with_units:
        seconds = sum(float(part or 0) * size for part, size in zip(with_units.groups(), (3600, 60, 1), strict=True))
    elif re.fullmatch(r"\d+(:[0-5]\d){1,2}(\.\d+)?", text):
        seconds = sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))
    else:
        raise ValueError(f"{value!r} is not a time such as 90, 90s, 10m, 3h20m or 1:30:00")
    if not math.isfinite(seconds):
        raise ValueError(f"{value!r} is too long a time")
    return seconds


def _positive_seconds(value: Any) -> float:
    if (seconds := parse_seconds(value)) <= 0:
        raise ValueError
    return seconds


_SWITCH = Rule("", "true or false", _switch)
_TEXT = Rule("NAME", "a name", _text)
_TIME = Rule("T", "a time such as 90, 90s, 10m, 3h20m or 1:30:00", parse_seconds)
_SPAN = Rule("T", "a time above zero, such as 90, 90s, 10m, 3h20m or 1:30:00", _positive_seconds)
_TIME_OF_DAY = Rule("TIME", "a time of day, such as 22:00", lambda value: time_of_day_text(parse_time_of_day(value)))
_CLOCK = Rule("TIME", "a time of day, such as 09:30 or 2026-03-01 09:30", lambda value: str(parse_clock(value)))
_ZONE = Rule("ZONE", "the name of a time zone, such as Europe/Stockholm, America/New_York or UTC", parse_time_zone)
_DAILY_SPAN = Rule("TIME-TIME", "two times of day, such as 23:00-07:00", lambda value: str(DailySpan.parse(value)))

METHOD_RULE = _choice("neural", "particle")
METHOD_MEANING = (
    "neural uses trained neural networks, and takes seconds. particle is the published particle filter and smoother"
)
_OF_THE_PARTICLE_METHOD = (
    *("particles", "adaptive", "copies", "candidates", "segment_beats", "overlap_beats"),
    *("coupling", "weight_sd_ms", "atrial_spread", "ranks_per_segment", "keep_checkpoints"),
)
# With these, a filter is about as precise as with a fixed 100,000 particles: see docs/performance.md. There are as many
# parents as particles, and every parent is a candidate, since the smoother's error depends on their variety.
_ADAPTIVE_SIZES = {"particles": 30_000, "copies": 1, "candidates": 30_000}

SHORT_NAMES = {"from": "from_time", "to": "to_time"}
"""The names that flags, configs and a cohort's list use for two settings. Python allows no keyword named `from`."""

ADDED_AFTER_0_1 = ("periods_only", "clock", "timezone", "from_time", "to_time", "night", "respiration", "adaptive")
"""The settings that avmpi 0.1.0 did not have, so that an old cohort's list may use these names for its own columns."""


def flag_of(name: str) -> str:
    """Return a setting's flag, such as --pause-ms for `pause_ms`."""
    short_names = {long: short for short, long in SHORT_NAMES.items()}
    return "--" + short_names.get(name, name).replace("_", "-")


def _setting(default: Any, group: str, rule: Rule, meaning: str) -> Any:
    return field(default=default, metadata={"group": group, "rule": rule, "meaning": meaning})


class ByDrift(NamedTuple):
    """A default with one value for the neural method (drift `auto`) and one for the particle method (a numeric drift).

    The neural method uses no particles, but stored runs record a count for it.
    """

    auto: Any
    numeric: Any

    def of(self, drift: float | str) -> Any:
        return self.auto if drift == "auto" else self.numeric

    def __str__(self) -> str:
        if self.auto == self.numeric:
            return f"{self.auto:,}"
        return f"{self.auto:,}, or {self.numeric:,} with the particle method"


def _size(auto: int, numeric: int, rule: Rule, meaning: str) -> Any:
    return _setting(ByDrift(auto, numeric), "size", rule, meaning)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of an analysis: what to read, how to estimate, and how to run.

    You seldom need this class, since `read`, `extract` and `estimate` take the settings as keywords. Use it to give
    the same settings to several calls, as `config=`, or to see what a result used, in `Estimates.settings`.

    Every setting is a keyword argument and an attribute. It has the same name as its flag and as its key in a config
    file. The manual's page "Settings" and `avmpi run --help` give the meaning, unit and default of each.
    The times `start`, `duration` and `wall_time` may be given as text such as "10m", and are kept in seconds.

    Raises
    ------
    InputError
        If a value is out of range, or two settings conflict.

    Examples
    --------
    >>> import avmpi
    >>> settings = avmpi.Settings(start="2h", duration="10m", night="23:00-07:00")
    >>> settings.start, settings.duration
    (7200.0, 600.0)
    >>> settings.method
    'neural'
    """

    mode: str = _setting(
        "ecg",
        "input",
        _choice("ecg", "egm"),
        "Source of the atrial activity: the ECG's f-waves (ecg), or an atrial electrogram (egm)",
    )
    lead: str | None = _setting(None, "input", _TEXT, "ECG lead, by name or number. By default the best is chosen")
    atrial_lead: str | None = _setting(
        None, "input", _TEXT, "Atrial electrogram for egm mode. By default the best is chosen"
    )
    annotations: str | None = _setting(
        None,
        "input",
        _TEXT,
        "Use the record's own beat and rhythm labels. Give their file's extension, such as atr",
    )
    rate: float | None = _setting(
        None, "input", _number(1, 100_000), "Sampling rate in Hz, if the file does not state it"
    )
    unit: str | None = _setting(
        None,
        "input",
        _choice("V", "mV", "uV", "s", "ms", "samples"),
        "Unit of the values, if the file does not state it",
    )
    series: str | None = _setting(
        None,
        "input",
        _choice("signal", "intervals", "times"),
        "Whether a plain list of numbers is a signal, RR intervals or beat times, if that is unclear",
    )
    variable: str | None = _setting(None, "input", _TEXT, "Array or column to read, if the file has several")
    respiration: str | None = _setting(
        None, "input", _TEXT, "Channel that records breathing. By default breathing is derived from the ECG"
    )
    start: float = _setting(0.0, "input", _TIME, "Begin this long after the recording's start, such as 90s or 2h")
    duration: float | None = _setting(
        None, "input", _SPAN, "Analyse only this much, such as 10m. By default the analysis runs to the end"
    )
    clock: str | None = _setting(
        None, "input", _CLOCK, "Time of day at which the recording began, if the file does not state it"
    )
    timezone: str | None = _setting(
        None, "input", _ZONE, "The patient's time zone, to convert times in UTC and to follow summer time"
    )
    from_time: str | None = _setting(None, "input", _TIME_OF_DAY, "Begin at this time of day, such as 22:00")
    to_time: str | None = _setting(None, "input", _TIME_OF_DAY, "End at this time of day, such as 06:00")
    assume_af: bool = _setting(False, "input", _SWITCH, "Treat the rhythm as AF without checking it")
    pause_ms: float = _setting(
        3000.0,
        "input",
        _number(1000, LONGEST_RR_MS),
        "An RR interval longer than this, in ms, is a pause and is not analysed",
    )

    periods_only: bool = _setting(
        False, "size", _SWITCH, "Estimate only the means over five minutes, hours, day and night, and no single beats"
    )
    particles: int = _size(
        4000,
        100_000,
        _number(100, MAX_PARTICLES, whole=True),
        "Number of particles in the filter. In ecg mode it includes the copies",
    )
    adaptive: bool | None = _setting(
        None,
        "size",
        _SWITCH,
        "Give hard beats more particles. The particle method does this unless you set particles, copies or "
        "candidates. It changes three defaults: to 30,000 particles, 30,000 candidates and 1 copy. In egm mode "
        "every beat gets at least twice the particles",
    )
    copies: int = _size(
        25,
        25,
        _number(1, 100, whole=True),
        "In ecg mode, the number of atrial series that are tried for each resampled particle",
    )
    trajectories: int = _size(
        1000, 2000, _number(10, 100_000, whole=True), "Number of posterior samples that are drawn for each beat"
    )
    candidates: int | str = _size(
        2000,
        5000,
        _number(10, 10_000_000, whole=True, word="all"),
        "Number of particles that are kept at each beat for the smoother",
    )
    segment_beats: int = _setting(
        600, "size", _number(10, 5000, whole=True), "The filter cuts a recording into segments of this many beats"
    )
    overlap_beats: int = _setting(
        24, "size", _number(1, 500, whole=True), "Number of beats by which a segment overlaps each of its neighbours"
    )

    seed: int = _setting(
        0, "model", _number(0, 2**63 - 1, whole=True), "Random seed. The same seed gives the same results"
    )
    coupling: float | str = _setting(
        COUPLING_MS,
        "model",
        _number(50, 2000, word="shortest-rr"),
        "Refractory period in ms of the coupling node, which joins the two pathways to the ventricles",
    )
    drift: float | str = _setting(
        "auto",
        "model",
        _number(0.001, 4, word="auto"),
        "How fast the AV node may change from beat to beat, as a multiple of the paper's covariance. "
        "A number selects the particle method, and auto the neural method",
    )
    weight_sd_ms: float = _setting(
        30.0, "model", _number(5, 100), "SD in ms of the error allowed between a modelled beat and the recorded one"
    )
    atrial_spread: float = _setting(
        4.0,
        "model",
        _number(0, 10),
        "SD of the modelled atrial intervals, as a multiple of the SD that was measured in the f-waves",
    )

    night: str = _setting("22:00-06:00", "periods", _DAILY_SPAN, "The hours that count as night. The rest is day")

    threads: int | None = _setting(
        None,
        "execution",
        _number(1, 1024, whole=True),
        "Number of threads in each process. By default every available core is used",
    )
    ranks_per_segment: int | None = _setting(
        None,
        "execution",
        _number(1, 1_000_000, whole=True),
        "Number of MPI ranks that share one segment. By default it is chosen for speed",
    )
    wall_time: float | None = _setting(
        None, "execution", _SPAN, "Save the work and stop before this much time has passed, such as 2h"
    )
    keep_checkpoints: bool = _setting(
        False, "execution", _SWITCH, "Keep each beat's particles on disk, for `avmpi smooth`"
    )

    def __post_init__(self) -> None:
        self._choose_adaptive_sizes()
        for setting in fields(self):
            value = getattr(self, setting.name)
            if value is None and setting.default is None:
                continue
            if isinstance(setting.default, ByDrift) and isinstance(value, dict) and set(value) == set(ByDrift._fields):
                value = ByDrift(**value)
            if isinstance(value, ByDrift):
                value = value.of(self.drift)
            object.__setattr__(self, setting.name, checked_setting(setting.name, value))
        if self.from_time and self.start:
            raise InputError("--from and --start both say where to begin. Leave one out.")
        if self.to_time and self.duration:
            raise InputError("--to and --duration both say where to end. Leave one out.")

    def _choose_adaptive_sizes(self) -> None:
        """Decide whether the count of particles adapts, and if so fill in the sizes that were not given."""
        not_given = {name: size for name, size in _ADAPTIVE_SIZES.items() if isinstance(getattr(self, name), ByDrift)}
        if self.adaptive is None:
            # Whoever names a size gets a fixed count, and so does a run that an earlier release stored.
            object.__setattr__(self, "adaptive", self.method == "particle" and not_given == _ADAPTIVE_SIZES)
        if self.adaptive is True and self.method == "particle":
            for name, size in not_given.items():
                object.__setattr__(self, name, size)

    @property
    def method(self) -> str:
        """The method of estimation, "neural" or "particle". It follows from `drift`, so the two cannot disagree."""
        return "neural" if self.drift == "auto" else "particle"

    @property
    def uses_particles(self) -> bool:
        """Whether a particle filter runs. With `periods_only` none does, whatever the method."""
        return self.method == "particle" and not self.periods_only

    @classmethod
    def from_config(cls, config: str | Path | None = None, **overrides: Any) -> "Settings":
        """Make settings from a config file and keywords.

        Parameters
        ----------
        config : str or path, optional
            A TOML file of settings, or the name of a config that comes with avmpi: "quick" or "paper".
        **overrides
            Settings that override the config's. Those that are None are ignored. `method` is accepted too.

        Returns
        -------
        Settings
            With the default for every setting that neither names.

        Raises
        ------
        InputError
            If the file cannot be read, or a setting is unknown or out of range.

        Examples
        --------
        >>> import avmpi
        >>> settings = avmpi.Settings.from_config("paper", trajectories=500)
        >>> settings.method, settings.particles, settings.trajectories
        ('particle', 1000000, 500)
        """
        return cls(**named_settings(config, overrides))


def checked_setting(name: str, value: Any) -> Any:
    """Return a value as the setting `name` holds it, or raise InputError."""
    rule = Settings.__dataclass_fields__[name].metadata["rule"]
    try:
        return rule.parse(value)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"The setting {name} is {value!r}. Set it to {rule.allowed}.") from None


def named_settings(config: str | Path | None, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Merge a config with the `overrides` that are not None. The names are checked, but not the values."""
    values = {} if config is None else _with_method_as_drift(_read_config(config), "auto")
    given = {name: value for name, value in overrides.items() if value is not None}
    values |= _with_method_as_drift(given, values.get("drift", "auto"))
    values = {SHORT_NAMES.get(name, name): value for name, value in values.items()}
    _refuse_unknown(values)
    return values


def _with_method_as_drift(values: dict[str, Any], drift_so_far: Any) -> dict[str, Any]:
    """Replace the key `method` by a `drift`: `drift_so_far` if it selects that method, or else the method's default."""
    if "method" not in values:
        return values
    values, method = dict(values), values["method"]
    try:
        method = METHOD_RULE.parse(values.pop("method"))
    except ValueError:
        raise InputError(f"The setting method is {method!r}. Set it to {METHOD_RULE.allowed}.") from None
    drift = values.get("drift", drift_so_far)
    if Settings(drift=drift).method == method:
        return values | {"drift": drift}
    if "drift" in values:
        raise InputError(
            f"--method {method} and --drift {drift} conflict: --drift auto means the neural method, and a number "
            "the particle method. Leave one out."
        )
    return values | {"drift": "auto" if method == "neural" else 1}


def overridden(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """Return the settings with these values. As for a flag, naming a size here makes the count fixed."""
    kept = vars(settings)
    if settings.adaptive and not values.get("adaptive", _ADAPTIVE_SIZES.keys().isdisjoint(values)):
        # The sizes that came with the adaptive count go back to their defaults.
        kept = {name: value for name, value in kept.items() if (name, value) not in _ADAPTIVE_SIZES.items()}
        kept["adaptive"] = False
    return Settings(**{**kept, **values})


def without_effect(settings: Settings, named: Iterable[str]) -> list[str]:
    """Return a line that lists the `named` settings which the neural method ignores, or no line if there are none."""
    unused = [flag_of(name) for name in named if name in _OF_THE_PARTICLE_METHOD]
    if settings.method == "particle" or not unused:
        return []
    return [f"No effect on the neural method's estimates: {', '.join(unused)}. They apply to --method particle."]


def resumed_settings(named: Mapping[str, Any], stored: Mapping[str, Any]) -> tuple[Settings, list[str]]:
    """Return the settings for resuming a folder, and a note for the user that lists those taken from the folder.

    A setting that the user has not `named` keeps its `stored` value, so a new default never makes an old folder fail.
    """
    fresh = result_settings(Settings(**named))
    kept = {name: stored[name] for name in fresh if name in stored and name not in named}
    listed = ", ".join(f"{name} = {value}" for name, value in kept.items() if value != fresh[name])
    note = f"Resuming with this folder's settings: {listed}. To use other settings, choose another folder with -o."
    return Settings(**named, **kept), [note] if listed else []


def result_settings(settings: Settings) -> dict[str, Any]:
    """Return the settings that a result depends on: all but those of execution."""
    groups = {setting.name: setting.metadata["group"] for setting in fields(settings)}
    return {name: value for name, value in asdict(settings).items() if groups[name] != "execution"}


def _refuse_unknown(values: Mapping[str, Any]) -> None:
    known = [setting.name for setting in fields(Settings)]
    for name in values:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            remedy = f"Did you mean {close[0]}?" if close else f"The settings are: {', '.join(known)}."
            raise InputError(f"There is no setting named {name!r}. {remedy}")


def shipped_configs() -> Path:
    """Return the folder of shipped configs: inside the package once installed, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def read_toml(config: str | Path, shipped: Path) -> dict[str, Any]:
    """Read a TOML file, given by its path or by its name in the folder `shipped`."""
    path = Path(config) if Path(config).is_file() else shipped / f"{config}.toml"
    if not path.is_file():
        names = ", ".join(sorted(file.stem for file in shipped.glob("*.toml")))
        raise InputError(f"There is no config file {str(config)!r}. Give a TOML file's path, or one of: {names}.")
    try:
        raw = path.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(
            f'Cannot read the config {path}: {error}. Save it as UTF-8, with lines such as: mode = "ecg"'
        ) from None


def _read_config(config: str | Path) -> dict[str, Any]:
    return {name.replace("-", "_"): value for name, value in read_toml(config, shipped_configs()).items()}
