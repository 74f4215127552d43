"""The backbone, head and forecast contracts, and the LightningModule that joins them."""
