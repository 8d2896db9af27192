"""`python -m rnxr` is the `rnxr` command."""

from rnxr.cli import main

if __name__ == "__main__":
    main(prog_name="rnxr")
