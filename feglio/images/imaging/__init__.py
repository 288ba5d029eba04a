"""Read NIfTI images, and carry values between grids.

Files or nibabel images come in. Checked volumes, tissue shares, tensors and scans go out, each with its affine.
"""
