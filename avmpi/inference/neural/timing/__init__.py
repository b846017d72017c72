"""What the exact atrial times add to a window, and whether they can be relied on."""
