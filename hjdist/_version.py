"""Which hjdist this is."""

from pathlib import Path

__version__ = "1.0.0"


def build_id() -> str:
    """The version, and a digest of the code that workers run. Installs from two commits can share a version."""
    import hashlib

    digest = hashlib.sha256()
    for part in ("_base", "_radio", "_sweep", "_experiments"):
        for file in sorted((Path(__file__).parent / part).rglob("*.py")):
            digest.update(file.read_bytes())
    return f"{__version__} ({digest.hexdigest()[:10]})"
