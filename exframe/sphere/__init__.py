"""The cube sphere, and regridding between it and latitude-longitude grids. Nothing here imports torch."""
