"""`jaxchaos fit`."""


def fit() -> None:
    """Fit."""
