"""Compiled code kept between processes, in a private folder of bounded size.

The cache is a help and never a need: whatever goes wrong here, the program is compiled.
Whoever can write an entry can run code as its reader, so only what this user alone could
have written is read.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import secrets
import stat
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from ..core._kernels.tracing import CALLBACK
from . import backend

#: The oldest entries are removed beyond this.
MOST_BYTES = 256 * 2**20
_SUFFIX = ".program"
#: How the tuning flags begin that some processors add to their features, in compiled code.
_TUNING_FLAG = b"+prefer-no-"
_QUIET = threading.Lock()


def folder() -> Path | None:
    """The cache's folder, made if need be. None if it is turned off, or not private."""
    wanted = os.environ.get("SATTJAX_CACHE", "").strip()
    if wanted.lower() in ("0", "off", "false", "no"):
        return None
    try:
        named = wanted and wanted.lower() not in ("1", "on", "true", "yes")
        path = Path(wanted).expanduser() if named else _usual_home() / "sattjax"
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.mkdir(mode=0o700, exist_ok=True)
        path = path.resolve()
        return path if _is_private(path.stat()) and all(map(_is_guarded, path.parents)) else None
    except (OSError, RuntimeError):
        return None


def jax_folder() -> str | None:
    """The folder of JAX's own compilation cache, if the user has one."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return None
    # Once JAX has opened its cache, it goes on using it whatever the setting says.
    opened = getattr(sys.modules.get("jax._src.compilation_cache"), "_cache", None)
    path = (
        settings["jax_compilation_cache_dir"]
        if opened is None
        else getattr(opened, "_path", opened)
    )
    return str(path) if path else None


def fetch(key: str, compile_now: Callable[[], Any]) -> Any:
    """The executable with this key, compiling and keeping it if it is not there."""
    # An executable that JAX loaded from its own cache loses its machine code when saved again.
    is_ours = jax_folder() is None and jax.process_count() == len(backend.devices()) == 1
    home, name = folder() if is_ours else None, key + _SUFFIX
    if home is None:
        return compile_now()
    with contextlib.suppress(Exception):
        return _read(home / name)
    compiled = compile_now()
    with contextlib.suppress(Exception):
        _write(home / name, compiled)
        _evict(home)
    return compiled


def _usual_home() -> Path:
    for variable in ("XDG_CACHE_HOME", *["LOCALAPPDATA"] * (os.name == "nt")):
        if os.path.isabs(os.environ.get(variable, "")):
            return Path(os.environ[variable])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's own folders private by other means.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_guarded(parent: Path) -> bool:
    """Whether not just anyone could put another folder in the place of ours."""
    mode = parent.stat().st_mode
    return os.name == "nt" or not mode & stat.S_IWOTH or bool(mode & stat.S_ISVTX)


def _read(path: Path) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        if not _is_private(status) or status.st_size > MOST_BYTES:
            raise PermissionError(path)
        seal, packed = file.read(32), file.read()
    if hashlib.sha256(path.name.encode() + packed).digest() != seal:
        raise ValueError(path)
    code, inputs, outputs = pickle.loads(zlib.decompress(packed))
    device = backend.devices()[0]
    with _without_loader_noise() if _TUNING_FLAG in code else contextlib.nullcontext():
        compiled = deserialize_and_load(code, inputs, outputs, device.client, [device])
    with contextlib.suppress(OSError):
        os.utime(path)
    return compiled


def _write(path: Path, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    packed = zlib.compress(pickle.dumps(serialize(compiled)), 1)
    draft = path.with_name(f"{secrets.token_hex(8)}.draft{_SUFFIX}")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(hashlib.sha256(path.name.encode() + packed).digest() + packed)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _evict(home: Path) -> None:
    entries = [(path.stat(), path) for path in home.glob(f"*{_SUFFIX}")]
    room, stale = MOST_BYTES, time.time() - 90 * 86_400
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        room -= status.st_size
        if room < 0 or status.st_mtime < stale:
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def _without_loader_noise() -> Iterator[None]:
    """Silence XLA's loader, which can mistake its own tuning flags for missing features.

    It says so on standard error, from C++. Everything else written meanwhile is passed on.
    """
    with _QUIET, tempfile.TemporaryFile() as held:
        usual = os.dup(2)
        try:
            os.dup2(held.fileno(), 2)
            yield
        finally:
            os.dup2(usual, 2)
            os.close(usual)
            held.seek(0)
            os.write(2, b"".join(line for line in held if b"cpu_aot_loader" not in line))


# When two programs are the same, so that one's compiled code can serve the other.


#: Modules that JAX imports later add settings of their own, for their own use.
_SETTINGS = sorted(name for name in jax.config.values if "cache" not in name)


def program_key(lowered: Any, options: dict[str, Any]) -> str | None:
    """A hash of the lowered program, and of all else that decides its machine code.

    None if JAX holds a part of the program outside it: a Python callback, or a constant that
    it passes as a further argument.
    """
    text, module = lowered.as_text(), lowered.compiler_ir()
    main = next(part for part in module.body.operations if part.sym_name.value == "main")
    if CALLBACK.search(text) or len(main.arguments) != len(jax.tree.leaves(lowered.args_info)):
        return None
    # The text has no types of JAX's own, such as keys, and shows the integers that hold them.
    types = lowered.in_avals, lowered.out_info
    compiler = options, os.environ.get("XLA_FLAGS"), jax_settings()
    whole = text, types, compiler, _environment(backend.devices()[0])
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def jax_settings() -> str:
    """This thread's settings of JAX, which can change both tracing and compiling."""
    values = jax.config.values
    return repr([values[name] for name in _SETTINGS])


@functools.cache
def _environment(device: Any) -> str:
    """The libraries that compile and load a program, and the hardware that runs it."""
    versions = [sys.version, metadata.version("jax"), metadata.version("jaxlib")]
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError):  # With the features known, like machines can share.
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        fields = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ")
        processor = [line for line in first if line.startswith(fields)] or processor
    target = device.id, device.device_kind, device.client.platform_version
    return repr((versions, processor, target))


class LoadedCode:
    """The definitions in the core, and beside a function, as they stood when it was traced.

    A notebook that reloads a module, or assigns to a name in one, changes them.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        home = getattr(function, "__module__", None)
        self._definitions = [
            (namespace, name, value, getattr(value, "__code__", None))
            for module_name, module in sys.modules.copy().items()
            if module_name == home or module_name.startswith("sattjax.core")
            for namespace in _namespaces(module)
            for name, value in dict(namespace).items()
            if callable(value) or not name.startswith("__")
        ]

    def has_changed(self) -> bool:
        """Whether a name has another value, or a function has other code."""
        return any(
            namespace.get(name) is not value or getattr(value, "__code__", None) is not code
            for namespace, name, value, code in self._definitions
        )


def _namespaces(module: Any) -> Iterator[Mapping[str, Any]]:
    """A module's names, and those of each class that it defines."""
    yield vars(module)
    for value in list(vars(module).values()):
        if isinstance(value, type) and value.__module__ == module.__name__:
            yield vars(value)
