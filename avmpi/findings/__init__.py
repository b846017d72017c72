"""What a finished result says of periods and changes. No filter runs here."""
