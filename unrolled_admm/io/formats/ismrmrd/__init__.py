"""Raw data in ISMRMRD (MRD) files."""
