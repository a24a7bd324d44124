"""`python -m jaxbridge` is the jaxbridge command."""

from jaxbridge._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
