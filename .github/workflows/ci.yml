name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # The image has its own job, below.
      - run: sudo env "PATH=$PATH" CI=true CI_IMAGE=never bash .ci/run

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-name: containers
          create-args: --channel conda-forge apptainer
      - run: micromamba run --name containers containers/build-and-test.sh
        shell: bash -el {0}
