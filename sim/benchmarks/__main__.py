"""`python -m sim.benchmarks NAME ...` runs one benchmark. With no name, it lists them."""

from .launcher import main

if __name__ == "__main__":
    main()
