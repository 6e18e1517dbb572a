name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  test:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - {os: ubuntu-latest, python: "3.13", requirements: ""}  # the newest JAX that gymnax allows
          - {os: ubuntu-latest, python: "3.13", requirements: "-r colab/requirements.txt"}
          - {os: macos-latest, python: "3.13", requirements: ""}
          - {os: windows-latest, python: "3.13", requirements: ""}
    env:
      PYTHON: python
      PYTHONUTF8: "1"  # the tests write their tables with Python's default encoding
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - run: bash .ci/run ${{ matrix.requirements }}
        shell: bash
  versions:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - {versions: lowest, python: "3.11"}
          - {versions: newest, python: "3.13"}
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - run: bash .ci/versions ${{ matrix.versions }} -m "not gpu"
