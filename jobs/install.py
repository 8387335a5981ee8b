#!/usr/bin/env python3
"""Install packages into a virtual environment with uv, or with pip where uv cannot be had or cannot do it.

python3 jobs/install.py VENV -r requirements.txt

uv reads none of pip's settings, so those that say where packages come from are passed on to it.
"""

import ast
import os
import subprocess
import sys
import venv
from pathlib import Path

UV = "uv==0.13.8"
# pip's setting, uv's variable, and what separates several values there. A variable hides an index's password from `ps`.
TRANSLATED = {
    "index-url": ("UV_DEFAULT_INDEX", None),
    "extra-index-url": ("UV_INDEX", " "),
    "find-links": ("UV_FIND_LINKS", ","),
    "constraint": ("UV_CONSTRAINT", " "),
    "trusted-host": ("UV_INSECURE_HOST", " "),
    "cert": ("SSL_CERT_FILE", None),
    "client-cert": ("SSL_CLIENT_CERT", None),
}
# With one of these, uv could install what the site does not allow.
ONLY_FOR_PIP = ("proxy", "no-binary", "only-binary", "require-hashes", "uploaded-prior-to")


def pip_settings(python: str) -> dict[str, str]:
    """What `pip install` would take from its files and the environment."""
    listing = subprocess.run([python, "-m", "pip", "config", "list"], capture_output=True, text=True, check=True).stdout
    entries = [line.partition("=") for line in listing.splitlines()]
    return {
        key.removeprefix(section): ast.literal_eval(value)
        for section in ("global.", "install.", ":env:.")  # a later one wins
        for key, _, value in entries
        if key.startswith(section)
    }


def install_with_uv(python: str, arguments: list[str]) -> bool:
    settings = pip_settings(python)
    if any(name in settings for name in ONLY_FOR_PIP):
        return False
    if subprocess.run([python, "-m", "pip", "install", "--only-binary=:all:", UV], capture_output=True).returncode:
        return False
    variables = {
        variable: separator.join(value.split()) if separator else value
        for name, (variable, separator) in TRANSLATED.items()
        if (value := settings.get(name))
    }
    # Like pip, it is to look in every index.
    command = [
        python,
        "-m",
        "uv",
        "pip",
        "install",
        "--quiet",
        "--python",
        python,
        "--index-strategy=unsafe-best-match",
    ]
    if settings.get("no-index", "no").lower() not in ("no", "n", "false", "f", "off", "0"):
        command.append("--no-index")
    return subprocess.run([*command, *arguments], env=os.environ | variables).returncode == 0


def install(folder: Path, arguments: list[str]) -> int:
    if not (folder / "bin/pip").exists() or not (folder / "bin/python").exists():
        venv.create(folder, symlinks=True, with_pip=True)
    python = str(folder.absolute() / "bin/python")
    if install_with_uv(python, arguments):
        return 0
    print("uv cannot install the packages here, so pip does. That takes a few minutes.", file=sys.stderr)
    return subprocess.run([python, "-m", "pip", "install", "--quiet", *arguments]).returncode


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    sys.exit(install(Path(sys.argv[1]), sys.argv[2:]))
