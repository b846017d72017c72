"""What the reports and the commands say, in words."""
