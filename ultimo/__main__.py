"""``python -m ultimo`` runs the command line."""

from ultimo.cli.app import main

main()
