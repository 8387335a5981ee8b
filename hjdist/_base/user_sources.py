"""Reading a user's function as text: the files that it needs, and a digest of their code."""

import ast
import hashlib
import tokenize
from collections.abc import Iterable, Mapping
from pathlib import Path

from hjdist._base.errors import HjdistError


def gather_sources(root: Path, files: Iterable[Path], *, follow_imports: bool = True) -> dict[str, str]:
    """These files, and the modules and packages in `root` that they import, directly or not, by path from `root`."""
    sources: dict[str, str] = {}
    waiting = list(files)
    while waiting:
        path = waiting.pop()
        if (name := path.relative_to(root).as_posix()) in sources:
            continue
        try:
            with tokenize.open(path) as stream:
                sources[name] = stream.read()
            tree = ast.parse(sources[name], str(path))
        except SyntaxError as error:
            raise HjdistError(f"{path}, line {error.lineno}: {error.msg}.") from None
        except (OSError, ValueError) as error:
            raise HjdistError(f"cannot read {path}: {error}") from None
        if follow_imports:
            waiting += [file for top in _imported(tree) - {"hjdist"} for file in files_of(root, top)]
    return sources


def files_of(root: Path, top: str) -> list[Path]:
    """The source files of the module or package `top` in `root`."""
    if (root / top / "__init__.py").is_file():
        return list((root / top).rglob("*.py"))
    return [file for file in [root / f"{top}.py"] if file.is_file()]


def _imported(tree: ast.AST) -> set[str]:
    names = [alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module or "" for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and not node.level]
    return {name.partition(".")[0] for name in names}


def code_digest(sources: Mapping[str, str]) -> str:
    """Of whole files, since a function can reach any part of them. Comments and layout do not count."""
    text = "\0".join(ast.unparse(ast.parse(sources[name])) for name in sorted(sources))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
