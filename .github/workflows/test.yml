# The suite of `make test`, without make, on each system. The slow tests need Linux and root, and are left to .ci/run.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - run: git config --global core.autocrlf false # the stored runs in tests/ must keep their bytes
      - run: git config --global core.longpaths true
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: python -m pip install -e ".[dev,mosek]" -c requirements.txt
      - run: python -X utf8 -m pytest --numprocesses 2 --dist loadfile --ignore tests/system -m "not slow"
        env:
          CI: "" # so that a test whose program is missing is skipped
