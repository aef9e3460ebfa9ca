"""What Step-MPPI is compared with: full MPPI, and other ways to run the same step."""
