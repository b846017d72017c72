"""`python -m avmpi` is the `avmpi` command."""

from avmpi.cli import main

main()
