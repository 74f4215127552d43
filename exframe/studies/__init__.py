"""Two theory papers, reproduced on simulated data whose truth is known."""
