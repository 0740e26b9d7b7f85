"""Everything before there is a dataset: the sequence, its raw data, and DICOM."""
