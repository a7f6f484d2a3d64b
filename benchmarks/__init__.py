"""The evidence in docs/. Run `python -m benchmarks --help` from the project's root."""
