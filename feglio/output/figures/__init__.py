"""Charts, slices and sentences about a result.

A summary, as result.json holds it, or a `Scene` of arrays comes in. Pictures, or plain text, go out.
"""
