"""Which hjdist this is, and which libraries it runs on."""

from functools import cache
from pathlib import Path

__version__ = "1.3.0"
FORMAT_VERSION = 4  # of a run's folder: its manifest, campaign and Parquet files
_LIBRARIES = ("numpy", "scipy", "numba", "clarabel", "scs", "cvxpy", "mosek", "ray", "pyarrow", "mlflow")


def build_id() -> str:
    """The version, and a digest of every module. Installs from two commits can share a version."""
    import hashlib

    digest, package = hashlib.sha256(), Path(__file__).parent
    for name in sorted(file.relative_to(package).as_posix() for file in package.rglob("*.py")):
        source = (package / name).read_bytes().replace(b"\r\n", b"\n")  # git may check out CRLF on Windows
        digest.update(name.encode() + b"\0" + source)
    return f"{__version__} ({digest.hexdigest()[:10]})"


@cache
def software_versions(*packages: str) -> dict[str, str]:
    """Those of hjdist, Python, our libraries and these packages. Where one is installed twice, the first counts."""
    import platform
    from importlib import metadata

    versions = {"hjdist": build_id(), "python": platform.python_version()}
    for name in (*_LIBRARIES, *packages):
        if found := next(iter(metadata.distributions(name=name)), None):
            versions[name] = found.version
    return versions
