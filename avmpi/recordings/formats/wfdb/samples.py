"""WFDB signal files, decoded a stretch at a time. The tests hold every format to wfdb's own reading."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from avmpi.errors import InputError
from avmpi.recordings.files import Frames, file_size, plain_frames, read_bytes, read_whole
from avmpi.recordings.formats.wfdb.header import SignalLine

MAX_DIFFERENCE_BYTES = 64 * 2**20

_PLAIN = {16: "<i2", 32: "<i4", 61: ">i2", 80: "u1", 160: "<u2"}
_STORED_ZERO = {80: 2**7, 160: 2**15}
_BITS = {16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12, 310: 10, 311: 10, 508: 8, 516: 16, 524: 24}
_FLAC = (508, 516, 524)


def _unpack_212(b: np.ndarray) -> list[np.ndarray]:
    return [b[0] | (b[1] & 15) << 8, b[2] | (b[1] >> 4) << 8]


def _unpack_24(b: np.ndarray) -> list[np.ndarray]:
    return [b[0] | b[1] << 8 | b[2] << 16]


def _unpack_310(b: np.ndarray) -> list[np.ndarray]:
    return [b[0] >> 1 | (b[1] & 7) << 7, b[2] >> 1 | (b[3] & 7) << 7, b[1] >> 3 | (b[3] >> 3) << 5]


def _unpack_311(b: np.ndarray) -> list[np.ndarray]:
    return [b[0] | (b[1] & 3) << 8, b[1] >> 2 | (b[2] & 15) << 6, b[2] >> 4 | (b[3] & 63) << 4]


# Samples in a group, bytes in a group, and how to part them.
_PACKED: dict[int, tuple[int, int, Callable[[np.ndarray], list[np.ndarray]]]] = {
    212: (2, 3, _unpack_212),
    24: (1, 3, _unpack_24),
    310: (3, 4, _unpack_310),
    311: (3, 4, _unpack_311),
}


class SignalFile:
    """The signals that share one file. `frame_count` is what the file really holds."""

    def __init__(self, path: Path, signals: Sequence[SignalLine]) -> None:
        self.path, self._signals = path, signals
        self._format, self._offset = signals[0].format, signals[0].offset
        self._width = width = sum(signal.per_frame for signal in signals)
        size = max(0, file_size(path) - self._offset)
        if any(signal.format != self._format for signal in signals):
            raise InputError(f"The header gives {path} several formats, but a file has one. Correct the header.")
        if self._format in _PLAIN:
            self.frame_count = size // (width * _BITS[self._format] // 8)
            self.frames = plain_frames(path, self._offset, _PLAIN[self._format], width)
        elif self._format in _PACKED:
            group_samples, group_bytes, _ = _PACKED[self._format]
            self.frame_count = size * group_samples // group_bytes // width
            self.frames = Frames(self._unpack, 4 * width)
        elif self._format in _FLAC:
            self.frame_count = self._count_flac_frames()
            self.frames = Frames(self._decompress, 4 * width)
        elif self._format == 8:
            self.frame_count = size // width
            self.frames = Frames(self._add_up, 4 * width)
        else:
            raise InputError(f"{path} is in WFDB format {self._format}, which is unknown. Convert it to format 16.")

    def read(self, index: int, first: int, stop: int) -> NDArray[np.float32]:
        """Samples of signal `index` in its own unit; NaN where they are invalid or beyond the file's end."""
        signal = self._signals[index]
        shift, held = signal.skew * signal.per_frame, self.frame_count * signal.per_frame
        column = sum(before.per_frame for before in self._signals[:index])
        stored = self.frames.samples(column, signal.per_frame, min(first + shift, held), min(stop + shift, held))
        zero = _STORED_ZERO.get(self._format, 0)
        samples = np.full(stop - first, np.nan, np.float32)
        with np.errstate(over="ignore"):
            samples[: len(stored)] = (stored - np.float64(zero + signal.baseline)) / signal.gain
        if self._format in _BITS:
            samples[: len(stored)][stored == zero - 2 ** (_BITS[self._format] - 1)] = np.nan
        return samples

    def _unpack(self, first: int, stop: int) -> np.ndarray:
        group_samples, group_bytes, unpack = _PACKED[self._format]
        first_group, skip = divmod(first * self._width, group_samples)
        wanted = (stop - first) * self._width
        size = -(-(skip + wanted) // group_samples) * group_bytes
        raw = read_bytes(self.path, self._offset + first_group * group_bytes, size)
        if len(raw) <= size - group_bytes:  # only the last group may be partial
            raise InputError(f"{self.path} became shorter while it was being read. Let it finish copying.")
        groups = np.frombuffer(raw.ljust(size, b"\0"), np.uint8).reshape(-1, group_bytes)
        values = np.stack(unpack(groups.T.astype(np.int32)), axis=1).ravel()[skip : skip + wanted]
        spare_bits = 32 - _BITS[self._format]
        return (values << spare_bits >> spare_bits).reshape(-1, self._width)  # the shifts extend the sign

    def _add_up(self, first: int, stop: int) -> np.ndarray:
        """Format 8 stores first differences, so every read starts from the file's beginning."""
        raw = read_whole(self.path, MAX_DIFFERENCE_BYTES, "WFDB format 8", "Convert it to format 16.")
        steps = np.frombuffer(raw, np.int8, stop * self._width, self._offset).reshape(-1, self._width)
        columns, column = [], 0
        for signal in self._signals:
            own = steps[:, column : column + signal.per_frame]
            start = signal.initial + own[:first].sum(dtype=np.int64)
            columns.append((start + np.cumsum(own[first:], dtype=np.int64)).reshape(-1, signal.per_frame))
            column += signal.per_frame
        return np.hstack(columns)

    def _count_flac_frames(self) -> int:
        import soundfile

        try:
            info = soundfile.info(str(self.path))
        except RuntimeError as error:
            raise InputError(
                f"{self.path} is not the FLAC file that its header names: {error} Copy it again."
            ) from None
        per_frame = self._signals[0].per_frame
        if info.channels != len(self._signals) or self._width != per_frame * info.channels:
            raise InputError(f"{self.path} holds {info.channels} signals, unlike its header. Copy the record again.")
        # A file that was cut short still states its full length: find the last frame that decodes.
        good, bad = 0, max(0, info.frames - self._offset) // per_frame + 1
        trial = bad - 1
        while trial > good:
            try:
                self._decompress(trial - 1, trial)
                good = trial
            except InputError:
                bad = trial
            trial = (good + bad) // 2
        return good

    def _decompress(self, first: int, stop: int) -> np.ndarray:
        import soundfile

        per_frame = self._signals[0].per_frame
        try:
            with soundfile.SoundFile(str(self.path)) as file:
                file.seek(self._offset + first * per_frame)
                spare_bits = {"PCM_S8": 24, "PCM_16": 16, "PCM_24": 8}[file.subtype]
                values = file.read((stop - first) * per_frame, dtype="int32", always_2d=True) >> spare_bits
            return values.reshape(stop - first, per_frame, -1).transpose(0, 2, 1).reshape(stop - first, self._width)
        except (RuntimeError, KeyError, ValueError):
            raise InputError(f"{self.path} is damaged near sample {first * per_frame:,}. Copy it again.") from None
