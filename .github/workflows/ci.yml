name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 1" # weekly, with --all; it also meets each new JAX while nobody pushes
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  run:
    runs-on: ubuntu-latest
    timeout-minutes: 300
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last becomes python3. The newest JAX needs the other.
          python-version: |
            3.13
            3.11
      - name: Let the test of a GPU's compiler give up its network
        run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - name: Lint, types and tests
        if: github.event_name != 'schedule'
        run: .ci/run
      - name: The same, with the studies and the gradient survey at their full size
        if: github.event_name == 'schedule'
        run: .ci/run --all
