"""`python -m debjax`."""

from debjax.cli.main import main

if __name__ == "__main__":
    main()
