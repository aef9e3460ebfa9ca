"""The example problems that the benchmark trains.

In a checkout, each file here is a symbolic link into the top-level `examples` folder. A built
package holds the files themselves, so the benchmark also runs where there is no checkout.
"""
