"""The command line, one file a command. JAX and pandas load only once there is work for them."""

from nlmebayes.cli.program import main

__all__ = ["main"]
