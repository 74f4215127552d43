"""The functions behind the training commands."""
