"""Reading a user's scheme as text: the files that it needs, and a digest of the code that it can reach."""

import ast
import hashlib
import tokenize
from collections.abc import Mapping
from pathlib import Path

from hjdist._errors import HjdistError


def gather_sources(file: Path) -> dict[str, str]:
    """The file and the modules beside it that it imports, directly or not, by module name."""
    sources: dict[str, str] = {}
    waiting = [file]
    while waiting:
        path = waiting.pop()
        try:
            with tokenize.open(path) as stream:
                sources[path.stem] = stream.read()
            tree = ast.parse(sources[path.stem], str(path))
        except SyntaxError as error:
            raise HjdistError(f"{path}, line {error.lineno}: {error.msg}.") from None
        except (OSError, ValueError) as error:
            raise HjdistError(f"cannot read the scheme file {path}: {error}") from None
        for node in ast.walk(tree):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                names = [node.module] if node.module else [alias.name for alias in node.names]
            beside = (file.with_name(f"{name}.py") for name in names if name not in sources)
            waiting += [other for other in beside if other.is_file()]
    return sources


def code_digest(sources: Mapping[str, str], module: str, function: str) -> str:
    """Comments, layout, and functions of the same file that this one never names do not count."""
    trees = {name: ast.parse(text) for name, text in sources.items()}
    body = trees[module].body
    # A decorator may register a function somewhere, so a decorated one always counts.
    optional = [node for node in body if isinstance(node, ast.FunctionDef) and not node.decorator_list]
    reached = [node for node in body if node not in optional]
    names = {function}
    while True:
        names |= {node.id for statement in reached for node in ast.walk(statement) if isinstance(node, ast.Name)}
        added = [node for node in optional if node.name in names and node not in reached]
        if not added:
            break
        reached += added
    trees[module].body = [node for node in body if node in reached]
    text = "\0".join(ast.unparse(trees[name]) for name in sorted(trees))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
