"""Which hjdist this is."""

from pathlib import Path

__version__ = "1.2.0"
FORMAT_VERSION = 3  # of a run's folder: its record, campaign and Parquet files


def build_id() -> str:
    """The version, and a digest of every module. Installs from two commits can share a version."""
    import hashlib

    digest, package = hashlib.sha256(), Path(__file__).parent
    for name in sorted(file.relative_to(package).as_posix() for file in package.rglob("*.py")):
        digest.update(name.encode() + b"\0" + (package / name).read_bytes())
    return f"{__version__} ({digest.hexdigest()[:10]})"
