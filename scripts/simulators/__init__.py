"""Writers of small simulated archives in the real layouts."""
