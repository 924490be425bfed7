name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  check:
    # The image has rustup, Java, Maven and Python. The scripts install the system packages that it lacks.
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false

      - uses: actions/setup-node@v4
        with:
          node-version: 20

      - name: Install the Rust version that Cargo.toml names
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --component rustfmt,clippy
          rustup default "$version"

      - name: Get the public vectors
        run: conformance/get-vectors

      - name: Lint, test and run the conformance suites
        run: .ci/run

      - name: Keep the suites' logs
        if: failure()
        uses: actions/upload-artifact@v4
        with:
          name: conformance-logs
          path: target/conformance/*.log
          if-no-files-found: ignore
