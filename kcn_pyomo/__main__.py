"""`python -m kcn_pyomo` is the `kcn` command."""

from kcn_pyomo.cli.main import main

if __name__ == "__main__":
    main()
