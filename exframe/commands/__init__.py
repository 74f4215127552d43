"""One module for each command: its flags, and a call to the function of the same name."""
