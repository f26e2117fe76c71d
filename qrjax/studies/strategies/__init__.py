"""The studies of a strategy: `trade`, `judge`, `sweep`, `optimise` and `trace`, a file to each."""
