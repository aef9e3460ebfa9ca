"""Training: the MPPI layer, closed-loop rollouts, the loss and the trainer."""
