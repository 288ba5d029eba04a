"""The schema of a case file.

A TOML file or a mapping comes in, and a valid `Case` goes out, or one message that names the key. No image is read.
"""
