"""The analyses of Tampuu et al. (2019). Each returns a table and a figure."""
