"""What is learned from the simulator: the posterior of each window, and the dynamics that draw on it."""
