"""Where a tumour comes back, and the target volumes and doses that follow.

In come a study's last outline and the fitted front. Out come the risk map, the targets, and what each covers.
"""
