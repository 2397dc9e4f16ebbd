"""The command line. JAX is imported only once the arguments have been understood."""

from jaxq.cli.app import main

__all__ = ["main"]
