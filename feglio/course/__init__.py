"""The course model, which follows a tumour's size against time, and needs no mesh.

A `History` of sizes and treatment comes in, with a `Population`. A `Prognosis` of equally likely courses goes out. The
paper has no such model; docs/course-model.md describes it.
"""
