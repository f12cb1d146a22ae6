"""`python -m jaxthermo`."""

from jaxthermo.cli import main

main()
