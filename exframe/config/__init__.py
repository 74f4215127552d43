"""From config files and flags to a datamodule, a model and a Trainer."""
