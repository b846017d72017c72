"""PhysioNet's WFDB: headers, signal files and annotations."""
