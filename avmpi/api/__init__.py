"""What `import avmpi` offers to notebooks and scripts: the same steps as the commands, on values in memory."""
