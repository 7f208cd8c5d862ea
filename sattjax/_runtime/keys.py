"""When two programs are the same, so that one's compiled code can serve the other."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from . import backend

#: Modules that JAX imports later add settings of their own, for their own use.
_SETTINGS = sorted(name for name in jax.config.values if "cache" not in name)
#: A call back to Python. The program gives only the function's number.
_CALLBACK = re.compile(r"custom_call @\w*(callback|partitioning)|is_host_transfer", re.IGNORECASE)


def program_key(lowered: Any, options: dict[str, Any]) -> str | None:
    """A hash of the lowered program, and of all else that decides its machine code.

    None if JAX holds a part of the program outside it: a Python callback, or a constant that
    it passes as a further argument.
    """
    text, module = lowered.as_text(), lowered.compiler_ir()
    main = next(part for part in module.body.operations if part.sym_name.value == "main")
    if _CALLBACK.search(text) or len(main.arguments) != len(jax.tree.leaves(lowered.args_info)):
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
