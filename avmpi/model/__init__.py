"""The paper's model as plain code. `kernels/` has its tuned twins, under the same file names."""
