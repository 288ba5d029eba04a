"""Find the patient's brain in images of a whole head.

One or two MRIs come in. A registration, the white and grey matter, and the falx and the tentorium go out.
"""
