"""The filter, the smoother and their summaries. No files and no printing."""
