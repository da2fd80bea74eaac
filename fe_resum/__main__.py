"""`python -m fe_resum` is the command `fe-resum`."""

from fe_resum.command import main

if __name__ == "__main__":
    main()
