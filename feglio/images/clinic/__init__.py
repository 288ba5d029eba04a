"""The clinic's own files: NRRD, MHA and DICOM read into NIfTI images in memory, and targets written back as DICOM.

SimpleITK and pydicom are imported only by the modules here that need them, when such a file is met.
"""
