"""What the datamodules of ensemble forecasts share."""
