"""`python -m jaxwarranty`."""

from jaxwarranty.cli.main import main

if __name__ == "__main__":
    main()
