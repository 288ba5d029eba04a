"""Where the tumour is, and will be: risk and targets in `planning`, maps in `prediction`, and scores in `scoring`.

The name is plural, since `feglio.forecast` is a verb of the public interface.
"""
