"""`numba.njit`, with a cache that cannot go stale and that a read-only install can do without.

Numba checks only the file in which a cached function is written, although the machine code also
holds the functions and constants that it takes from other files. Here the key covers every file of
the package that a name in the kernel leads to, directly or not.
"""

import ast
import functools
import hashlib
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from swath.errors import warn
from swath.linking import KernelCompiler

_ROOT = Path(__file__).parents[1]
# Stand-ins for names: all of a module, and its statements that may bear on any name in it.
_WHOLE, _ALWAYS = "<whole>", "<always>"
# The files with kernels, as they were at import. A later edit must not relabel the code in memory.
_as_imported: dict[Path, bytes] = {}


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that takes the options of `numba.njit`."""
    cache = options.pop("cache", False)
    options = {"pipeline_class": KernelCompiler, "no_cfunc_wrapper": True} | options

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(**options)(function)
        if file := _file_of(function.__module__):
            _as_imported[file] = file.read_bytes()
        if cache and not numba.config.DISABLE_JIT:
            try:
                kernel._cache = _SourceKeyedCache(function)
            except RuntimeError:  # Numba found no folder that it can write to
                _warn_of_no_cache()
        return kernel

    return decorate


def source_files(module: str, name: str) -> dict[Path, bytes]:
    """The package's files that a name in a module draws on at any depth, with their digests."""
    files, seen, waiting = {}, set(), [(module, name)]
    while waiting:
        module, name = item = waiting.pop()
        if item in seen or (file := _file_of(module)) is None:
            continue
        seen.add(item)
        files[file], uses = _scan(_as_imported.get(file) or file.read_bytes(), file, module)
        names = uses if name == _WHOLE else [name, _ALWAYS]
        waiting += [used for name in names for used in uses.get(name, ())]
    return files


@functools.cache
def _file_of(module: str) -> Path | None:
    base = _ROOT.joinpath(*module.split("."))
    file = base / "__init__.py" if base.is_dir() else base.with_suffix(".py")
    return file if module.startswith("swath.") and file.is_file() else None


@functools.cache
def _scan(source: bytes, file: Path, module: str) -> tuple[bytes, dict[str, list[tuple[str, str]]]]:
    """A file's digest, and the (module, name) pairs that each of its names refers to."""
    package = ".".join(file.relative_to(_ROOT).parts[:-1])
    uses = defaultdict(list)
    for statement in ast.parse(source).body:
        nodes = list(ast.walk(statement))
        for node in nodes:
            if isinstance(node, ast.Import):
                for alias in node.names:
                    uses[alias.asname or alias.name.split(".")[0]].append((alias.name, _WHOLE))
            elif isinstance(node, ast.ImportFrom):
                origin = resolve_name("." * node.level + (node.module or ""), package)
                for alias in node.names:
                    either = [(origin, alias.name), (f"{origin}.{alias.name}", _WHOLE)]
                    uses[alias.asname or alias.name] += either
        # Any other statement may change a constant, and an overload attaches itself to a name.
        is_definition = isinstance(statement, ast.FunctionDef | ast.ClassDef)
        mentioned = [node.id for node in nodes if isinstance(node, ast.Name)]
        owner = statement.name if is_definition else _ALWAYS  # type: ignore[attr-defined]
        uses[_ALWAYS if "overload" in mentioned else owner] += [(module, n) for n in mentioned]
    return hashlib.sha256(source).digest(), uses


@functools.cache
def _warn_of_no_cache() -> None:
    warn(
        "There is no writable folder for swath's compiled kernels, so each run compiles them "
        "again. Set the environment variable NUMBA_CACHE_DIR to a folder that you can write to.",
        UserWarning,
    )


class _SourceKeyedCache(FunctionCache):
    """The key is in the files' names, so not even a half-finished write can serve old code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        files = source_files(function.__module__, function.__qualname__.split(".")[0])
        self.key = hashlib.sha256(b"".join(sorted(files.values()))).hexdigest()[:16]
        stamp = self._impl.locator.get_source_stamp()
        name = f"{self._impl.filename_base}.{self.key}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        if compiled := super().load_overload(signature, target_context):
            # A new caller of this kernel must carry the code of its callees too: see `linking`.
            compiled.library._reload_init.update(compiled.reload_init)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full disk costs only a compilation in the next run.
        with suppress(OSError):
            function_name = self._impl.filename_base.rpartition("-")[0]
            for file in Path(self.cache_path).glob(f"{function_name}-*.nb[ic]"):
                if self.key not in file.name:
                    file.unlink(missing_ok=True)
            super().save_overload(signature, compiled)
