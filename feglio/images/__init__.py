"""Images in and out: NIfTI grids and scans in `imaging`, whole heads in `anatomy`, and DICOM in `clinic`."""
