"""Numbers that each worker process keeps in a file, so that any worker can add them all up.

prometheus-client has such a mode too. It needs an environment variable before it is imported, would
take over the application's own metrics, and leaves a file behind for every worker that ever ran.

A worker locks the first slot that is free, and goes on counting where its last owner stopped. So
counters never fall, and there are only as many slots as there have been workers at one time.
"""

import contextlib
import fcntl
import itertools
import json
import mmap
import os
import shutil
import stat
import struct
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

#: A metric's name, then the values of its labels.
Key = tuple[str, ...]

FORMAT_VERSION = 1
#: The most numbers in one slot. Each bucket of a histogram is one.
MAX_NUMBERS = 1 << 15
_SIZE = 8 * MAX_NUMBERS


def folder_for(site: str) -> Path:
    """Return the private folder of this server, whose workers are one process group."""
    parent = Path(tempfile.gettempdir()) / f"loginmod-metrics-v{FORMAT_VERSION}-{os.geteuid()}"
    parent.mkdir(mode=0o700, exist_ok=True)
    found = parent.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o077:
        raise PermissionError(f"{parent} is not a folder that only this user can use")
    for other in parent.iterdir():
        if _is_abandoned(other):
            shutil.rmtree(other, ignore_errors=True)
    folder = parent / f"{os.getpgrp()}-{site}"
    folder.mkdir(exist_ok=True)
    return folder


def _is_abandoned(folder: Path) -> bool:
    try:
        os.killpg(int(folder.name.partition("-")[0]), 0)
    except ProcessLookupError:
        # Containers may share the folder, and not see each other's processes.
        return not any(map(_is_locked, folder.glob("*.values")))
    except (ValueError, OSError):
        pass
    return False


class Slot:
    """One process's numbers. `N.values` holds them, and `N.keys` has a line that names each."""

    def __init__(self, folder: Path, gauges: frozenset[str]) -> None:
        self.folder, self.lock = folder, threading.Lock()
        for number in itertools.count():
            self._file = os.open(folder / f"{number}.values", os.O_RDWR | os.O_CREAT, 0o600)
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            os.close(self._file)
        self._keys_file = folder / f"{number}.keys"
        try:
            # Write the zeros. In a sparse file, a full disk would kill the process later.
            with open(self._file, "ab", closefd=False) as file:
                file.write(bytes(_SIZE - os.fstat(self._file).st_size))
            # A cleaner of old temporary files passes over a folder that is locked.
            self._guard = os.open(folder, os.O_RDONLY)
            fcntl.flock(self._guard, fcntl.LOCK_SH)
            self._indexes = {key: index for index, key in _keys_in(self._keys_file)}
            #: Change these only while holding `lock`.
            self.values = memoryview(mmap.mmap(self._file, _SIZE)).cast("d")
        except BaseException:
            os.close(self._file)
            raise
        for key, index in self._indexes.items():
            if key[0] in gauges:
                self.values[index] = 0

    def index(self, key: Key) -> int:
        """Return the key's place in `values`. Hold `lock`."""
        if (index := self._indexes.get(key)) is None:
            if (index := len(self._indexes)) >= MAX_NUMBERS:
                raise OSError(f"there are over {MAX_NUMBERS:,} series")
            with self._keys_file.open("a") as file:
                # The line break comes first, to end any line that a killed process left.
                file.write("\n" + json.dumps([index, *key]))
            self._indexes[key] = index
        return index

    @property
    def is_deleted(self) -> bool:
        has_lost_keys = bool(self._indexes) and not self._keys_file.exists()
        return has_lost_keys or os.fstat(self._file).st_nlink == 0

    def close(self) -> None:
        # The mapping holds a copy of the descriptor, so closing this one would not unlock the slot.
        fcntl.flock(self._file, fcntl.LOCK_UN)
        os.close(self._file)
        os.close(self._guard)


def totals(folder: Path, gauges: frozenset[str]) -> dict[Key, float]:
    """Add up all slots. The gauges of a process that has ended are left out."""
    sums = defaultdict[Key, float](float)
    for file in folder.glob("*.values"):
        keys = list(_keys_in(file.with_suffix(".keys")))
        values, is_live = file.read_bytes(), _is_locked(file)
        for index, key in keys:
            if is_live or key[0] not in gauges:
                sums[key] += struct.unpack_from("d", values, 8 * index)[0]
    return sums


def _keys_in(file: Path) -> Iterator[tuple[int, Key]]:
    for line in file.read_text().splitlines() if file.exists() else ():
        # The last line may be half written.
        with contextlib.suppress(ValueError):
            index, *key = json.loads(line)
            yield index, tuple(key)


def _is_locked(file: Path) -> bool:
    with contextlib.suppress(FileNotFoundError), file.open("rb") as opened:
        try:
            fcntl.flock(opened, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False
