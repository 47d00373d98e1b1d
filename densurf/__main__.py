"""`python -m densurf` is the `densurf` command."""

from densurf.cli.main import main

if __name__ == "__main__":
    main()
