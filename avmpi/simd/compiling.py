"""How kernels are compiled, and where their machine code is kept between runs."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from avmpi.core.errors import InputError

# Every file that holds a kernel, or a constant that one uses.
KERNEL_SOURCES = (
    "simd/*.py",
    "model/**/*.py",
    "cluster/resampling.py",
    "inference/fitting/distance.py",
    "inference/neural/**/*.py",
)


@functools.cache
def cache_dir() -> Path:
    """Return a writable folder for machine code, which is specific to these sources and this CPU.

    Its name is a hash of both, because numba notices neither a changed callee in another file nor a changed constant.
    """
    package = Path(__file__).parents[1]
    target = f"{numba.__version__} {numba.config.BOUNDSCHECK} {package} {cpu_name()} {cpu_features()}"
    digest = hashlib.sha256(target.encode())
    for source in sorted(path for pattern in KERNEL_SOURCES for path in package.glob(pattern)):
        digest.update(source.read_bytes())
    chosen = os.environ.get("AVMPI_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()) / "avmpi"
    own_name, scratch = f"avmpi-{os.getuid()}", os.environ.get("AVMPI_SCRATCH")
    if chosen:
        wanted = [Path(chosen)]
    elif scratch:
        wanted = [Path(scratch, own_name), home]
    else:
        wanted = [home]
    for root in (*wanted, Path(tempfile.gettempdir(), own_name)):
        folder = root / digest.hexdigest()[:16]
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if {root.stat().st_uid, root.lstat().st_uid} != {os.getuid()} and str(root) != chosen:
                continue  # the cache holds code, so another user's folder is used only on request
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    raise InputError("There is nowhere to keep the compiled kernels. Set AVMPI_CACHE_DIR to a writable folder.")


def cpu_name() -> str:
    """Return the name of the processor that numba compiles for."""
    return numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()


def cpu_features() -> str:
    """Return that processor's instruction sets, in LLVM's form: "+avx2,-avx512f,..."."""
    chosen = numba.config.CPU_FEATURES
    return numba.core.codegen.get_host_cpu_features() if chosen is None else chosen


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    """Wrap a function with numba, so that its machine code is kept in `cache_dir()`."""
    # numba reads its cache folder once, while decorating, so the setting need not outlive this call.
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_dir())
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = before


def plain(function: Callable[..., Any]) -> Any:
    """Compile ordinary scalar code. Each kind of array that it allocates takes a further 0.1 s to compile."""
    return _cached(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that may not allocate, which spares it all reference counting and compiles sooner."""
    return _cached(function, _nrt=False)


def part(function: Callable[..., Any]) -> Any:
    """Compile a large piece of a kernel, callable from kernels only."""
    return numba.njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small piece of a kernel into each caller, so that its vectors stay in registers.

    It counts no references. So if it returns an array, `plain` code must not call it: that would free the array twice.
    """
    return numba.njit(
        error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True
    )(function)
