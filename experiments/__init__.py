"""Studies and benchmarks. Run one as `python -m experiments.NAME configs/NAME.toml`."""
