"""Convert, read and align the images that a case names.

A `Case` with files of any format comes in. A `PreparedCase` goes out, with NIfTI images and known transforms.
"""
