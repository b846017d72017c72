"""The checks of the method, and the comparison of phases."""
