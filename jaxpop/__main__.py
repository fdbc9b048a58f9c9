"""`python -m jaxpop`."""

from jaxpop.cli import program

if __name__ == "__main__":
    program()
