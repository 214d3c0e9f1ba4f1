"""The plain methods that benchmarks compare with."""
