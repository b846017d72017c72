"""The scripts behind the manual's figures. Run each from the project's root: python -m benchmarks.NAME."""
