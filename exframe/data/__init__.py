"""What datamodules share: contracts, readers, splits, thresholds and stores."""
