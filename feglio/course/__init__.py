"""The course model: a state-space model of a tumour's size against time, which needs no mesh.

    dr = v (1 - D) dt - clearance + wander + jumps,        scan = r + error

r is the equivalent radius in mm, v the speed in mm a year, and D the damaged share of the cells. `tumours` has the
whole equation. A `History` of sizes and treatment comes in, with a `Population`. A `Prognosis` of equally likely
courses goes out. The paper has no such model; docs/course-model.md describes it.
"""
