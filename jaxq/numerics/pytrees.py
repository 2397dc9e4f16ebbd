"""The base of pytrees that users never see."""

import equinox as eqx


class Pytree(eqx.Module):
    """Equinox makes a pytree of each method that is looked up, which is slow and of no use in these."""

    __getattribute__ = object.__getattribute__
