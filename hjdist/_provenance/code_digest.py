"""Reading a user's Python files as text: which parts can change a function's results, and what they import."""

import ast
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache

from hjdist._util.files import short_digest

# Code with one of these can reach a definition without naming it.
_REFLECTION = {
    *("globals", "vars", "locals", "eval", "exec", "modules", "import_module", "__import__"),
    *("__globals__", "__dict__", "_getframe", "currentframe", "getmembers", "getmodule"),
}
# Any other decorator may put its function in a table, from where it is called.
_PLAIN_DECORATORS = {"cache", "lru_cache", "njit", "jit", "vectorize", "guvectorize", "contextmanager"}
_MAIN_TESTS = ("__name__ == '__main__'", "'__main__' == __name__")


@lru_cache(maxsize=1024)
def module_digest(source: bytes) -> str:
    """A digest of all that runs when the module is imported or called."""
    try:
        return tree_digest(running_code(source))
    except (SyntaxError, ValueError):  # a compiled module, or one whose import will say what is wrong
        return short_digest(source)


def tree_digest(tree: ast.AST) -> str:
    """A digest of the code's structure. Unlike the text of `ast.unparse` or `ast.dump`, it is alike in every Python."""
    return short_digest(_canonical(tree))


def running_code(source: bytes) -> ast.Module:
    """The module without its comments, layout, docstrings and `if __name__ == "__main__":` block."""
    tree = ast.parse(source)
    tree.body = [each for statement in tree.body for each in _when_imported(statement)]
    if not {"__doc__", "getdoc"} & words_in([tree]):
        for node in ast.walk(tree):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
                node.body = [statement for statement in node.body if not _is_text(statement)]
    return tree


@lru_cache(maxsize=256)
def reachable_code(source: bytes, *functions: str) -> ast.Module:
    """The running code, without the functions, constants and imports that nothing on the way from these names.

    Callers share the tree, so none may change it.
    """
    tree = running_code(source)
    statements = [each for statement in tree.body for each in _one_name_each(statement)]
    defined = [_defined_name(statement) for statement in statements]
    kept = {index for index, name in enumerate(defined) if name is None}
    while True:
        words = set(functions) | words_in(statements[index] for index in kept)
        if words & _REFLECTION:
            return tree
        named = {index for index, name in enumerate(defined) if name in words}
        if named <= kept:
            return ast.Module([statements[index] for index in sorted(kept)], [])
        kept |= named


def callable_names(source: bytes) -> list[str]:
    """The names at the top of a module that may be functions."""
    statements = [each for statement in running_code(source).body for each in _one_name_each(statement)]
    names = [_defined_name(each) for each in statements if isinstance(each, ast.ImportFrom)]
    return [*filter(None, names), *(each.name for each in statements if isinstance(each, ast.FunctionDef))]


def words_in(trees: Iterable[ast.AST]) -> set[str]:
    """Every name, attribute and piece of text."""
    words = set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Name):
            words.add(node.id)
        elif isinstance(node, ast.Attribute):
            words.add(node.attr)
        elif isinstance(node, ast.alias):
            words.add(node.name)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            words.add(node.value)
    return words


def imported_modules(tree: ast.AST, package: str = "") -> set[str]:
    """The full name of each module that its import statements may load, with the packages above it."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            parent = package.rsplit(".", node.level - 1)[0] if node.level else ""
            module = ".".join(filter(None, [parent, node.module]))
            names |= {f"{module}.{alias.name}" for alias in node.names if module}
    return {name.rsplit(".", depth)[0] for name in names for depth in range(name.count(".") + 1)}


def imports_of(source: bytes | None, package: str = "") -> set[str]:
    """The modules that a helper's import statements name. One that cannot be read names none."""
    with suppress(SyntaxError, ValueError):
        return imported_modules(running_code(source or b""), package)
    return set()


def _canonical(node: object) -> str:
    if isinstance(node, list):
        return f"[{','.join(map(_canonical, node))}]"
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        return "".join(map(_piece_of_text, node.values)).join("<>")
    if not isinstance(node, ast.AST):
        return ascii(node)
    # A later Python adds fields, which are empty in code that an earlier one can read.
    fields = [f"{name}={_canonical(value)}" for name, value in ast.iter_fields(node) if value not in (None, [])]
    return f"{type(node).__name__}({','.join(fields)})"


def _piece_of_text(node: ast.expr | None) -> str:
    """A piece of an f-string. Pythons differ in where they split its plain text, so that has no delimiters."""
    if isinstance(node, ast.Constant):
        return str(node.value).encode(errors="surrogatepass").hex()
    if isinstance(node, ast.FormattedValue):
        return f"{{{_canonical(node.value)}!{node.conversion}:{_piece_of_text(node.format_spec)}}}"
    return "".join(map(_piece_of_text, node.values)) if isinstance(node, ast.JoinedStr) else ""


def _when_imported(statement: ast.stmt) -> list[ast.stmt]:
    if isinstance(statement, ast.If) and ast.unparse(statement.test) in _MAIN_TESTS:
        return statement.orelse
    return [statement]


def _is_text(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _one_name_each(statement: ast.stmt) -> Iterator[ast.stmt]:
    if isinstance(statement, ast.Import):
        yield from (ast.Import([alias]) for alias in statement.names)
    elif isinstance(statement, ast.ImportFrom):
        yield from (ast.ImportFrom(statement.module, [alias], statement.level) for alias in statement.names)
    else:
        yield statement


def _defined_name(statement: ast.stmt) -> str | None:
    """The name that this statement binds, if it does nothing else."""
    if isinstance(statement, ast.Import | ast.ImportFrom):
        (alias,) = statement.names
        is_plain = alias.name != "*" and getattr(statement, "module", None) != "__future__"
        return (alias.asname or alias.name.partition(".")[0]) if is_plain else None
    if isinstance(statement, ast.FunctionDef):
        decorators = {ast.unparse(each).partition("(")[0].rpartition(".")[2] for each in statement.decorator_list}
        is_plain = decorators <= _PLAIN_DECORATORS and not _calls_anything(statement.args)
        return statement.name if is_plain and not statement.name.startswith("__") else None
    if isinstance(statement, ast.Assign) and len(statement.targets) == 1 and not _calls_anything(statement.value):
        return statement.targets[0].id if isinstance(statement.targets[0], ast.Name) else None
    return None


def _calls_anything(tree: ast.AST) -> bool:
    return any(isinstance(node, ast.Call | ast.NamedExpr) for node in ast.walk(tree))
