"""`python -m jaxchaos` is the `jaxchaos` command."""

from ._cli import main

if __name__ == "__main__":
    main()
