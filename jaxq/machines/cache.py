"""Compiled code on disk, which spares a later process the tracing as well as the compiling.

Loading an entry runs code, so the folder must be the user's alone. Whatever goes wrong, the code is compiled again.
"""

import concurrent.futures
import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import platformdirs

from jaxq.text import replace_file

MOST_BYTES = 256 * 10**6
_SUFFIX = ".compiled"
_CHECKSUM_BYTES = 32
_folder: Path | None = None
_compiling: dict[Any, Any] = {}
# Storing a kernel takes as long as an estimate does, so its first call does not wait for that.
_storing = concurrent.futures.ThreadPoolExecutor(1, thread_name_prefix="jaxq-storing")
_unstored: dict[Path, Any] = {}


def usual_folder() -> Path | None:
    """`JAXQ_CACHE_DIR` moves it, and switches it off if it is empty."""
    # Code that came out of JAX's own cache cannot be stored again, so that one serves if the user has set it.
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return None
    chosen = os.environ.get("JAXQ_CACHE_DIR", platformdirs.user_cache_dir("jaxq"))
    return Path(chosen) if chosen else None


@contextlib.contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Inside the block, on any thread, jaxq's compiled functions use the cache. It ends once they are stored."""
    global _folder
    outer, _folder = _folder, folder
    try:
        yield
    finally:
        _folder = outer
        if _unstored:
            _storing.submit(bool).result()


def is_in_use() -> bool:
    return _folder is not None


def is_private(folder: Path) -> bool:
    """Makes the folder if it is missing."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def loaded_or_compiled(signature: Any, lower: Callable[[], Any]) -> Any:
    """The executable for a function and the shapes of its arguments, which `signature` must name in full."""
    # Threads ask for the same kernel at once. The second finds what the first has compiled.
    with _compiling.setdefault(signature, threading.RLock()):
        path = _path_for(signature)
        if path:
            with contextlib.suppress(Exception):
                return _unstored.get(path) or _load(path)
        executable = lower().compile()
        if path:
            _unstored[path] = executable
            _storing.submit(_store, path, executable).add_done_callback(lambda _: _unstored.pop(path, None))
        return executable


def _path_for(signature: Any) -> Path | None:
    if _folder is None or not is_private(_folder):
        return None
    try:
        return _folder / (hashlib.sha256(_pickled((_setting(), signature))).hexdigest() + _SUFFIX)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Equinox knows its mark for a missing field by identity, which a pickle would lose.
        return (_the_one, (type(value),)) if type(value).__name__ == "_Missing" else NotImplemented


def _the_one(kind: type) -> Any:
    import jax

    return jax.tree.unflatten(jax.tree.structure(kind()), [])


def _pickled(value: Any) -> bytes:
    pickler = _Pickler(data := io.BytesIO())
    pickler.fast = True  # so that the bytes depend on the values alone, and not on which are one object
    pickler.dump(value)
    return data.getvalue()


@functools.cache
def _setting() -> list[Any]:
    """All else that compiled code depends on."""
    import equinox
    import jax

    package, processor = Path(__file__).parents[1], platform.platform() + platform.node()
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        # The instruction sets, as x86 and ARM name them.
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), processor)
    devices = jax.local_devices()
    return [
        zlib.crc32(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))),
        (
            platform.python_version(),
            equinox.__version__,
            jax.__version__,
            jax.lib.__version__,
            devices[0].client.platform_version,
        ),
        sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_", "JAXQ_PLAIN"))),
        (processor, [(device.id, device.device_kind) for device in devices]),
    ]


def _load(path: Path) -> Any:
    import jax
    from jax.experimental import serialize_executable

    data = path.read_bytes()
    if hashlib.sha256(data[_CHECKSUM_BYTES:]).digest() != data[:_CHECKSUM_BYTES]:
        raise ValueError(f"{path} is damaged")
    serialized, in_tree, out_tree, device_count = pickle.loads(data[_CHECKSUM_BYTES:])
    if b"lapack_" in serialized:
        # JAX links LAPACK only when it first lowers a call to it.
        jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    with contextlib.suppress(OSError):
        path.touch()
    devices = jax.local_devices()[:device_count]
    return serialize_executable.deserialize_and_load(serialized, in_tree, out_tree, execution_devices=devices)


def _store(path: Path, executable: Any) -> None:
    from jax.experimental import serialize_executable

    parts = (*serialize_executable.serialize(executable), len(executable.runtime_executable().local_devices()))
    data = _pickled(parts)
    replace_file(path, hashlib.sha256(data).digest() + data)
    entries = sorted(
        ((own.stat(), own) for own in path.parent.glob(f"*{_SUFFIX}*")), key=lambda pair: -pair[0].st_mtime
    )
    used = 0
    for status, own in entries:
        if (used := used + status.st_size) > MOST_BYTES:
            own.unlink()
