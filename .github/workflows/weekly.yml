name: Weekly

on:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  newest:
    name: All tests, with the newest dependencies
    runs-on: ubuntu-latest
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install --upgrade --upgrade-strategy eager -e '.[dev]'
      - run: python -m pytest -n 2
      - run: python -m pytest -n 2 -m slow
        if: ${{ !cancelled() }}
