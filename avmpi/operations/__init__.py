"""Looking at runs and at the machine, without changing either."""
