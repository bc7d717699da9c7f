# This workflow has not run on GitHub. Its make targets have run on Linux x86-64; cibuildwheel has
# not run, and nothing has been built on macOS or Windows.
name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    name: make ${{ matrix.target }} (${{ matrix.python }}, ${{ matrix.compiler }})
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: lint test, python: "3.11", compiler: gcc }
          - { target: test, python: "3.12", compiler: clang }
          - { target: test, python: "3.13", compiler: gcc }
          - { target: demo test, python: "3.14", compiler: gcc }
          - { target: test-no-vectors, python: "3.13", compiler: clang }
          - { target: test-oldest, python: "3.11", compiler: gcc }
          - { target: test-checked, python: "3.11", compiler: gcc }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.target }}
        env:
          CC: ${{ matrix.compiler }}

  sdist:
    runs-on: ubuntu-latest
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v4
      - run: pipx run build --sdist
      - uses: actions/upload-artifact@v4
        with:
          name: sdist
          path: dist/*.tar.gz

  wheels:
    if: github.ref_type == 'tag' || github.event_name == 'workflow_dispatch'
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install cibuildwheel
      - run: python -m cibuildwheel --output-dir wheelhouse
      - uses: actions/upload-artifact@v4
        with:
          name: wheels-${{ matrix.os }}
          path: wheelhouse/*.whl
