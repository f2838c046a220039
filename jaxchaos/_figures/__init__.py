"""Matplotlib figures. `jaxchaos.plot` is their public face."""
