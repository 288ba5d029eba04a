"""Keep what a run hands back.

A summary, maps and a fitted model come in. A `Result` goes out, with a folder that every later release can open.
"""
