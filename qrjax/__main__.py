"""Lets `python -m qrjax` run the command line."""

from qrjax.cli import main

main()
