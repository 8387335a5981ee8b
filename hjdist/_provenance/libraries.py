"""Telling installed libraries from the user's own files."""

import os
import site
import sys
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path
from types import ModuleType

_HJDIST = Path(__file__).parents[1]
_PACKAGE_FOLDERS = ("site-packages", "dist-packages")
# The first entries of sys.modules, and the user's among them. They are thousands, too many to examine for each task.
_examined: tuple[list[ModuleType], dict[str, ModuleType]] = [], {}


@lru_cache(maxsize=100_000)
def is_library(file: str) -> bool:
    """Whether this file or folder belongs to Python, to an installed package or to hjdist."""
    if file.startswith("<frozen") or file == str(_HJDIST.parent):  # the entry of sys.path that leads to hjdist
        return True
    file = os.path.normcase(file)
    if any(name in file.split(os.sep) for name in _PACKAGE_FOLDERS):  # noqa: PTH206
        return True
    return f"{file}{os.sep}".startswith(_library_folders())


def users_modules() -> dict[str, ModuleType]:
    """The modules that are imported now and come from the user's own Python files, by name."""
    global _examined
    earlier, found = _examined
    imported = sys.modules.copy()  # another thread may be importing
    modules = list(imported.values())
    if modules[: len(earlier)] != earlier:
        earlier, found = [], {}
    newer = list(islice(reversed(imported.items()), len(modules) - len(earlier)))[::-1]
    files = [vars(module).get("__file__") if isinstance(module, ModuleType) else None for _, module in newer]
    found = found | {name: module for (name, module), file in zip(newer, files, strict=True) if _is_users(name, file)}
    # The user's modules come and go at the end of the list, so only what precedes the last library is remembered.
    if libraries := [index for index, file in enumerate(files) if isinstance(file, str) and is_library(file)]:
        later = {name for name, _ in newer[libraries[-1] :]}
        kept = {name: module for name, module in found.items() if name not in later}
        _examined = modules[: len(earlier) + libraries[-1] + 1], kept
    return dict(sorted(found.items()))


def _is_users(name: str, file: object) -> bool:
    is_script = name in ("__main__", "__mp_main__")
    return isinstance(file, str) and file.endswith(".py") and not is_library(file) and not is_script


def package_versions(modules: Iterable[str]) -> dict[str, str]:
    """The version of each installed package that provides one of these top-level modules."""
    versions: dict[str, str] = {}
    for module in sorted(set(modules) - sys.stdlib_module_names - {"hjdist"}):
        versions |= _versions_of(module)
    return versions


def _versions_of(module: str) -> dict[str, str]:
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return {module: metadata.version(module)}
    # This look-up reads every package's list of files, so it comes second.
    return {name: metadata.version(name) for name in metadata.packages_distributions().get(module, ())}


@cache
def _library_folders() -> tuple[str, ...]:
    standard = Path(sysconfig.get_path("stdlib"))
    folders = [standard, standard.parent / "python{}{}.zip".format(*sys.version_info), _HJDIST]
    folders += [Path(sysconfig.get_path("platstdlib")), standard.parent / "DLLs"]
    # On Windows the environment's top folder is among these, and a user's files may lie there.
    folders += [Path(entry) for entry in site.getsitepackages() if entry not in site.PREFIXES]
    # `pip install --target` leaves its records beside the packages.
    folders += [Path(entry) for entry in _python_path() if any(Path(entry).glob("*.dist-info"))]
    return tuple(os.path.normcase(f"{folder}{os.sep}") for folder in folders)


def _python_path() -> list[str]:
    return [entry for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if Path(entry).is_absolute()]
