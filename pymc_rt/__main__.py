"""`python -m pymc_rt`, for where the command is not on the path."""

from pymc_rt.cli import main

if __name__ == "__main__":
    main()
