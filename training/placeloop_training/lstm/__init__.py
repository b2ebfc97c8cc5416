"""The recurrent decoder of Tampuu et al. (2019), and its streaming form."""
