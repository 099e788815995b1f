"""Simulated cohorts and planted faults, for the demo, the tests and the benchmarks."""
