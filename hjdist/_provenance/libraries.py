"""Telling installed libraries from the user's own files."""

import os
import site
import sys
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType

_HJDIST = Path(__file__).parents[1]
_PACKAGE_FOLDERS = ("site-packages", "dist-packages")
_other_modules: dict[str, ModuleType | None] = {}  # thousands, which each task would otherwise look through again


@lru_cache(maxsize=100_000)
def is_library(file: str) -> bool:
    """Whether this file or folder belongs to Python, to an installed package or to hjdist."""
    if file.startswith("<frozen") or file == str(_HJDIST.parent):  # the entry of sys.path that leads to hjdist
        return True
    if any(name in file.split(os.sep) for name in _PACKAGE_FOLDERS):  # noqa: PTH206
        return True
    return f"{file}{os.sep}".startswith(_library_folders())


def users_modules() -> dict[str, ModuleType]:
    """The modules that are imported now and come from the user's own Python files, by name."""
    if list(map(sys.modules.get, _other_modules)) != list(_other_modules.values()):
        _other_modules.clear()
    found = {}
    for name in sorted(sys.modules.keys() - _other_modules.keys()):
        module = sys.modules.get(name)
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        is_script = name in ("__main__", "__mp_main__")
        is_users = isinstance(file, str) and file.endswith(".py") and not is_library(file) and not is_script
        if is_users and module is not None:
            found[name] = module
        else:
            _other_modules[name] = module
    return found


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
    folders += map(Path, [sysconfig.get_path("platstdlib"), *site.getsitepackages()])
    # `pip install --target` leaves its records beside the packages.
    folders += [Path(entry) for entry in _python_path() if any(Path(entry).glob("*.dist-info"))]
    return tuple(f"{folder}{os.sep}" for folder in folders)


def _python_path() -> list[str]:
    return [entry for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if Path(entry).is_absolute()]
