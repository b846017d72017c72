"""Many records in one command: their list, a folder for each, and one table for all."""
